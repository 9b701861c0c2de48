"""Starts for the template's ICP, by a search over all its angles that hands and stands do not mislead."""

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.hulls import turn
from rigcal.targets.in_scans.margins import Margins
from rigcal.targets.in_scans.shape import Shape
from rigcal.targets.in_scans.template import Template
from rigcal.targets.in_scans.window import Window

_QUARTER = 30
_ANGLES = np.arange(4 * _QUARTER) * np.pi / 2 / _QUARTER
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# As a share of the board's short side.
_BIN = 1 / 40


def place_templates(window: Window, margins: Margins, shape: Shape) -> list[Template]:
    """The best rectangle of any size, and the best of the given size."""
    width = _BIN * shape.scale
    reach = int(np.linalg.norm(window.half) / width) + 2
    places = (np.arange(2 * reach + 1) - reach) * width
    merits = _side_merits(window, margins, width, reach)

    # Sides go in the order +x, +y, -x, -y.
    best = merits.argmax(axis=1)
    sides = (np.arange(2 * _QUARTER)[:, None] + _QUARTER * np.arange(4)) % len(_ANGLES)
    offsets = places[best[sides]]
    sizes = offsets[:, :2] + offsets[:, 2:]
    at = np.argmax(merits.max(axis=1)[sides].sum(axis=1) - 0.3 * shape.size_error(sizes))
    centre = turn(_ANGLES[at]) @ (offsets[at, :2] - offsets[at, 2:]) / 2
    templates = [Template(centre, _ANGLES[at], np.maximum(sizes[at], 0.5 * shape.least) / 2, shape.holes)]
    # Scan lines may miss the sides along them, and the board is still no smaller than its pattern.
    if shape.known or (sizes[at] < shape.least).any():
        templates.append(
            _of_size(np.maximum(sizes[at], shape.least) if not shape.known else shape.usual, merits, places, shape)
        )
    if len(shape.holes):
        return [_onto_holes(template, margins, shape) for template in templates]
    return templates


def _side_merits(window: Window, margins: Margins, width: float, reach: int) -> Floats:
    """For a side that faces each direction, at each offset: the margins along it, less the patch that it cuts off."""

    def histogram(xy: Floats, weights: Floats | None = None) -> Floats:
        size = 2 * reach + 1
        bins = np.clip(_DIRECTIONS @ xy.T / width + (reach + 0.5), 0, size - 1).astype(int)
        bins += size * np.arange(len(_ANGLES))[:, None]
        flat = np.bincount(bins.ravel(), None if weights is None else weights.ravel(), size * len(_ANGLES))
        return flat.reshape(-1, size) / len(xy)

    along = histogram(margins.xy, (_DIRECTIONS @ margins.outwards.T > -0.1).astype(float))
    along[:, 1:-1] += 0.6 * (along[:, :-2] + along[:, 2:])
    inside = window.xy[window.on_plane]
    inside = np.vstack([inside[np.random.default_rng(0).permutation(len(inside))[:150]]])
    cut_off = 1 - np.cumsum(histogram(inside), axis=1)
    # The slight slope draws a side that no margin marks up to the patch.
    return along - 2 * cut_off - 1e-3 * np.arange(2 * reach + 1)


def _of_size(size: Floats, merits: Floats, places: Floats, shape: Shape) -> Template:
    width, count = places[1] - places[0], len(places)
    totals, middles = [], []
    for side in size:
        near = np.arange(count)
        far = np.clip(round(side / width) + count - 1 - near, 0, count - 1)
        middle = places - side / 2
        pairs = merits + np.roll(merits, 2 * _QUARTER, axis=0)[:, far] - 0.01 * np.abs(middle) / side
        totals.append(pairs.max(axis=1))
        middles.append(middle[pairs.argmax(axis=1)])
    at = np.argmax(totals[0][: 2 * _QUARTER] + totals[1][_QUARTER : 3 * _QUARTER])
    centre = turn(_ANGLES[at]) @ [middles[0][at], middles[1][at + _QUARTER]]
    return Template(centre, _ANGLES[at], size / 2, shape.holes)


def _onto_holes(outline: Template, margins: Margins, shape: Shape) -> Template:
    """Slide the holes onto their rims at each quarter turn. The outline may be cut off, or of another size."""
    past = (np.abs(outline.local(margins.xy)) - outline.half).max(axis=1)
    rims = margins.select(past < -0.04 * shape.scale)
    rims = rims.select(slice(None, None, 1 + len(rims) // 60))
    radius = shape.holes[:, 2].min()
    spacing = max(radius / 3, shape.scale / 40)
    ticks = np.arange(-9, 10) * spacing
    shifts = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    best, least = outline, np.inf
    for quarter in range(4):
        angle = outline.angle + quarter * np.pi / 2
        half = outline.half[::-1] if quarter % 2 else outline.half
        local, outwards = (rims.xy - outline.centre) @ turn(angle), rims.outwards @ turn(angle)
        misses = np.full((len(shifts), len(rims)), 1.5 * spacing)
        for x, y, hole_radius in shape.holes:
            dx, dy = shifts[:, :1] + x - local[:, 0], shifts[:, 1:] + y - local[:, 1]
            facing = dx * outwards[:, 0] + dy * outwards[:, 1] > 0
            np.minimum(misses, np.abs(np.sqrt(dx * dx + dy * dy) - 0.93 * hole_radius), out=misses, where=facing)
        costs = misses.sum(axis=1) / max(len(rims), 1) / spacing + np.linalg.norm(shifts, axis=1) / shape.scale
        costs += 0.5 * shape.size_error(2 * half)
        if costs.min() < least:
            least, shift = costs.min(), shifts[costs.argmin()]
            # The holes are centred on the board, so the side that is farther from them is the one that is not cut.
            half = half + np.abs(shift) * (np.abs(shift) > spacing)
            best = replace(outline, centre=outline.centre + turn(angle) @ shift, angle=angle, half=half)
    return best
