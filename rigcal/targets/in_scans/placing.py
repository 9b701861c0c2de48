"""Starts for the template's ICP, by a search over all its angles that hands and stands do not mislead."""

from dataclasses import replace

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.hulls import planar_rotation
from rigcal.geometry.planes import scattered_picks
from rigcal.targets.in_scans.edge_points import EdgePoints, fringe_cell, in_dark_square
from rigcal.targets.in_scans.shades import lost_returns
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.template import Template, fit_template, squareness
from rigcal.targets.in_scans.window import PlaneWindow

_QUARTER = 30
_ANGLES = np.arange(4 * _QUARTER) * np.pi / 2 / _QUARTER
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# For each angle of a half turn, the directions of the sides +x, +y, -x and -y.
_SIDES = (np.arange(2 * _QUARTER)[:, None] + _QUARTER * np.arange(4)) % len(_ANGLES)
# As a share of the board's short side.
_BIN = 1 / 40
# A side's merit, against one for the edge points along it: those in the bins beside it, the share of the patch within
# it, each bin of its offset, the rays that pass through within it, and an error of size.
_BESIDE_WEIGHT = 0.6
_WITHIN_WEIGHT = 2
_OFFSET_COST = 1e-3
_THROUGH_COST = 3
_SIZE_COST = 0.3
# Rays that pass through count from the first of these shares of the patch, and up to the second.
MIN_THROUGH = 0.03
MAX_THROUGH = 0.3
_PATCH_POINTS = 150
# Holes are placed by so many rim points, which lie this share of the short side inside the outline.
_RIM_POINTS = 60
_RIM_INSET = 0.04
# In radii of a hole: how large the beam's width leaves it, and how far out a point still belongs to its rim.
_SEEN_RADIUS = 0.93
_RIM_GATE = 1.4
# The correspondence distances of the fit to the rims, in metres.
_RIM_DISTANCES = (0.08, 0.05, 0.03, 0.02)


def place_templates(window: PlaneWindow, edge_points: EdgePoints, shape: BoardShape) -> list[Template]:
    """The best rectangle of any size, and the best of the board's size where that differs."""
    width = _BIN * shape.scale
    radius = int(np.hypot(*window.half) / width) + 2
    offsets = (np.arange(2 * radius + 1) - radius) * width

    # A side's merit, in each direction and at each offset: the edge points along it, less the patch that it cuts off.
    merits = _histograms(edge_points.xy, offsets, squareness(_DIRECTIONS @ edge_points.outwards.T))
    merits[:, 1:-1] += _BESIDE_WEIGHT * (merits[:, :-2] + merits[:, 2:])
    # The offset's slight cost draws a side that no edge point marks up to the patch.
    within = _share_within(window.xy[window.on_plane], offsets)
    merits += _WITHIN_WEIGHT * within - _OFFSET_COST * np.arange(len(offsets))
    free = _of_any_size(merits, offsets, shape)
    if not len(shape.holes):
        # A head above the board may lie on its plane. The rays that pass between the two give it away.
        through = np.vstack([window.xy[window.behind], _into_the_void(window, shape)])
        through = through[free.distances(through) < -width]
        if (share := len(through) / window.on_plane.sum()) > MIN_THROUGH:
            merits -= _THROUGH_COST * min(share, MAX_THROUGH) * _share_within(through, offsets)
            free = _of_any_size(merits, offsets, shape)

    # Scan lines may miss the sides along them, and the board is still no smaller than its pattern.
    size = np.clip(2 * free.half, shape.least, shape.greatest)
    same = np.abs(size - 2 * free.half).max() < 1.5 * width
    templates = [free] if same else [free, _of_size(size, merits, offsets, shape)]
    if len(shape.holes):
        return [
            _sized_about_holes(_onto_holes(start, edge_points, shape), window, edge_points, shape)
            for start in templates
        ]
    return templates


def _into_the_void(window: PlaneWindow, shape: BoardShape) -> Floats:
    """Where rays of a scattered cloud met nothing at all, but for those that a dark square swallowed."""
    if window.lines is not None:
        return np.zeros((0, 2))
    lost = lost_returns(window)
    return lost[~in_dark_square(window, lost, fringe_cell(window, shape), shape)]


def settle_free_sides(template: Template, window: PlaneWindow, marked: Bools, shape: BoardShape) -> Template:
    """Put each side that is not ``marked`` by edge points halfway between the last line on it and the first past it."""
    if marked.all() or len(shape.holes) or window.lines is None:
        return template
    local, centre, half = template.local(window.xy).T, np.zeros(2), template.half.copy()
    for axis, is_marked in enumerate(marked.reshape(2, 2).tolist()):
        abreast = np.abs(local[1 - axis]) < 0.9 * template.half[1 - axis]
        extents = [half[axis], half[axis]]
        free = [side for side in range(2) if not is_marked[side]]
        for side in free:
            outwards = (1, -1)[side] * local[axis]
            last = outwards[abreast & window.on_plane & (outwards < extents[side] + 0.02)].max(initial=0)
            past = outwards[abreast & window.behind & (outwards > last)]
            extents[side] = (last + past.min(initial=last + 0.3 * shape.scale)) / 2
        missing = min(max(sum(extents), shape.least[axis]), shape.greatest[axis]) - sum(extents)
        for side in free:
            extents[side] += missing / len(free)
        centre[axis], half[axis] = (extents[0] - extents[1]) / 2, sum(extents) / 2
    return replace(template, centre=template.centre + template.rotation @ centre, half=half)


def _histograms(xy: Floats, offsets: Floats, weights: Floats | None = None) -> Floats:
    """The share of the points at each offset along each direction."""
    width = offsets[1] - offsets[0]
    bins = (_DIRECTIONS @ (xy.T / width) + (0.5 - offsets[0] / width)).clip(0, len(offsets) - 1).astype(int)
    bins += len(offsets) * np.arange(len(_ANGLES))[:, None]
    counts = np.bincount(bins.ravel(), None if weights is None else weights.ravel(), len(offsets) * len(_ANGLES))
    return counts.reshape(len(_ANGLES), -1) / len(xy)


def _share_within(xy: Floats, offsets: Floats) -> Floats:
    return np.cumsum(_histograms(xy[scattered_picks(len(xy), _PATCH_POINTS)], offsets), axis=1)


def _of_any_size(merits: Floats, offsets: Floats, shape: BoardShape) -> Template:
    places = merits.argmax(axis=1)
    best, best_merits = offsets[places][_SIDES], merits[np.arange(len(merits)), places][_SIDES]
    sizes = best[:, :2] + best[:, 2:]
    at = np.argmax(best_merits.sum(axis=1) - _SIZE_COST * shape.size_error(sizes))
    centre = planar_rotation(_ANGLES[at]) @ (best[at, :2] - best[at, 2:]) / 2
    return Template(centre, _ANGLES[at], np.maximum(sizes[at], 0.5 * shape.least) / 2, shape.holes)


def _of_size(size: Floats, merits: Floats, offsets: Floats, shape: BoardShape) -> Template:
    count, angles = len(offsets), np.arange(2 * _QUARTER)
    totals, middles = np.zeros(len(angles)), []
    for axis, side in enumerate(size):
        this_side, opposite = merits.take(_SIDES[:, axis], axis=0), merits.take(_SIDES[:, axis + 2], axis=0)
        across = (round(side / (offsets[1] - offsets[0])) + count - 1 - np.arange(count)).clip(0, count - 1)
        middle = offsets - side / 2
        pairs = this_side + opposite.take(across, axis=1) - 0.01 * np.abs(middle) / side
        places = pairs.argmax(axis=1)
        totals += pairs[angles, places]
        middles.append(middle[places])
    at = totals.argmax()
    return Template(planar_rotation(_ANGLES[at]) @ [middles[0][at], middles[1][at]], _ANGLES[at], size / 2, shape.holes)


def _onto_holes(outline: Template, edge_points: EdgePoints, shape: BoardShape) -> Template:
    """Slide the holes onto their rims at each quarter turn. The outline may be cut off, or of another size."""
    past = (np.abs(outline.local(edge_points.xy)) - outline.half).max(axis=1)
    rims = edge_points.select(past < -_RIM_INSET * shape.scale)
    rims = rims.select(slice(None, None, 1 + len(rims) // _RIM_POINTS))
    radius = shape.holes[:, 2].min()
    spacing = max(radius / 3, shape.scale / 40)
    ticks = np.arange(-9, 10) * spacing
    shifts = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    best, least = outline, np.inf
    for quarter in range(4):
        angle = outline.angle + quarter * np.pi / 2
        half = outline.half[::-1] if quarter % 2 else outline.half
        local, outwards = (rims.xy - outline.centre) @ planar_rotation(angle), rims.outwards @ planar_rotation(angle)
        residuals = np.full((len(shifts), len(rims)), 1.5 * spacing)
        for x, y, hole_radius in shape.holes:
            dx, dy = shifts[:, :1] + x - local[:, 0], shifts[:, 1:] + y - local[:, 1]
            facing = dx * outwards[:, 0] + dy * outwards[:, 1] > 0
            off_rim = np.abs(np.sqrt(dx * dx + dy * dy) - _SEEN_RADIUS * hole_radius)
            np.minimum(residuals, off_rim, out=residuals, where=facing)
        costs = residuals.sum(axis=1) / max(len(rims), 1) / spacing + np.linalg.norm(shifts, axis=1) / shape.scale
        costs += 0.5 * shape.size_error(2 * half)
        if costs.min() < least:
            least, shift = costs.min(), shifts[costs.argmin()]
            best = replace(outline, centre=outline.centre + planar_rotation(angle) @ shift, angle=angle, half=half)
    return best


def _sized_about_holes(template: Template, window: PlaneWindow, edge_points: EdgePoints, shape: BoardShape) -> Template:
    """The holes fix the centre. Of two opposite sides, the one that is farther from it is the one that is not cut."""
    to_holes = np.linalg.norm(template.local(edge_points.xy)[:, None] - shape.holes[:, :2], axis=2)
    rims = edge_points.select((to_holes < _RIM_GATE * shape.holes[:, 2]).any(axis=1))
    # With the outline far out, only the rims count.
    template = fit_template(replace(template, half=2 * shape.greatest), rims, shape, _RIM_DISTANCES)
    width, half = _BIN * shape.scale, shape.usual / 2
    local, on_plane = template.local(edge_points.xy), np.abs(template.local(window.xy[window.on_plane]))
    facing = squareness(edge_points.outwards @ planar_rotation(template.angle) * np.sign(local))
    for axis in range(2):
        extents = np.arange(0.3 * shape.least[axis], 0.7 * shape.greatest[axis], width / 2)
        along = (np.abs(np.abs(local[:, axis]) - extents[:, None]) < width) @ facing[:, axis] / len(edge_points)
        within = np.searchsorted(np.sort(on_plane[:, axis]), extents + width / 2) / len(on_plane)
        half[axis] = extents[np.argmax(along + 2.5 * within - 0.05 * np.abs(extents / half[axis] - 1))]
    return replace(template, half=half)
