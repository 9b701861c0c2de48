"""A board that shows no edges, as when it hangs on a wall: found by its pattern alone, in a whole scan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Floats, unit
from rigcal.geometry.hulls import planar_rotation
from rigcal.geometry.planes import plane_axes, ransac_plane
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.scan import Scan
from rigcal.targets.board import Board
from rigcal.targets.in_scans.match import flat_part
from rigcal.targets.in_scans.pattern import MIN_CORRELATION, fit_pattern
from rigcal.targets.in_scans.shades import shades_of
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.sweep import RangeScan
from rigcal.targets.in_scans.template import Template
from rigcal.targets.in_scans.window import PlaneWindow, open_window
from rigcal.targets.ink import Ink
from rigcal.targets.observations import BoardInScan

# In features of the pattern: the voxels, the distance within which two are neighbours, and the search's pixel.
_VOXEL = 1 / 5
_NEIGHBOURLY = 0.6
_PIXEL = 1 / 4
# Neighbours whose intensities differ by this share of their sum lie across a border of the ink.
MIN_CONTRAST = 0.35
MIN_BORDERS = 15
MAX_PLACES = 3
_ANGLES = np.radians(np.arange(0, 360, 4))


def find_pattern_in_scan(scan: Scan, board: Board) -> list[BoardInScan]:
    """Flat places whose intensities match the print. Their outline is the pattern's own."""
    sweep, shape = RangeScan(scan), BoardShape.of(board, board.pattern_size)
    if sweep.intensity is None or not board.inks:
        return []
    found = []
    for pose in _contrasty_planes(sweep, board.inks[0]):
        window = open_window(sweep, pose, np.full(2, np.linalg.norm(board.inks[0].half)), shape.scale)
        template = window and _best_template(window, board, shape)
        if window and template and (one := flat_part(window, template, shape)):
            found.append(replace(one, size=board.size or one.size))
    return found


def _contrasty_planes(sweep: RangeScan, ink: Ink) -> Iterator[Transform]:
    """Where borders between light and dark crowd together, each with the plane through them."""
    assert sweep.intensity is not None
    picks = one_per_voxel(sweep.points, _VOXEL * ink.feature)
    points, levels = sweep.points[picks], sweep.intensity[picks] - sweep.intensity.min()
    first, second = KDTree(points).query_pairs(_NEIGHBOURLY * ink.feature, output_type="ndarray").T
    across = np.abs(levels[first] - levels[second]) > MIN_CONTRAST * (levels[first] + levels[second] + levels.std())
    borders, radius = points[np.unique(first[across])], float(np.linalg.norm(ink.half))
    for _ in range(MAX_PLACES):
        if len(borders) < MIN_BORDERS:
            return
        tree = KDTree(borders)
        seeds = borders[one_per_voxel(borders, ink.feature)]
        near = tree.query_ball_point(seeds[tree.query_ball_point(seeds, radius, return_length=True).argmax()], radius)
        crowd, borders = borders[near], np.delete(borders, near, axis=0)
        if len(crowd) >= MIN_BORDERS:
            plane = ransac_plane(unit(crowd), np.linalg.norm(crowd, axis=1))
            if np.isfinite(normal := unit(plane)).all():
                yield Transform.from_parts(plane_axes(normal), crowd.mean(axis=0))


def _best_template(window: PlaneWindow, board: Board, shape: BoardShape) -> Template | None:
    xy, shades = window.xy[window.on_plane], shades_of(window, window.on_plane)
    if not shades.std():
        return None
    distance = float(np.linalg.norm(window.origin))
    _, angle, centre, ink = max((_search(xy, shades, ink) for ink in board.inks), key=lambda found: found[0])
    fit = fit_pattern((xy - centre) @ planar_rotation(angle), shades, ink, np.zeros(2), distance)
    if fit is None or fit.correlation < MIN_CORRELATION:
        return None
    return Template(centre - planar_rotation(angle) @ fit.shift, angle - fit.roll, shape.usual / 2, shape.holes)


def _search(xy: Floats, shades: Floats, ink: Ink) -> tuple[float, float, Floats, Ink]:
    """The score, angle and centre at which the print best explains the shades: a matched filter at every angle."""
    pixel = _PIXEL * ink.feature
    ticks = [np.arange(-count, count + 1) * pixel for count in np.ceil(ink.half / pixel)]
    cover = ink.cover(np.stack(np.meshgrid(*ticks), axis=-1), pixel / 2)
    kernel = cover - cover.mean()
    radius = int(np.linalg.norm(xy, axis=1).max() / pixel) + 1
    best = -np.inf, 0.0, np.zeros(2), ink
    for angle in _ANGLES:
        column, row = (np.rint(xy @ planar_rotation(angle) / pixel).astype(int) + radius).T
        darkness = np.bincount(row * (2 * radius + 1) + column, np.median(shades) - shades, (2 * radius + 1) ** 2)
        scores = cv2.filter2D(darkness.reshape(2 * radius + 1, -1), -1, kernel, borderType=cv2.BORDER_CONSTANT)
        if scores.max() > best[0]:
            place = np.array(np.unravel_index(scores.argmax(), scores.shape)[::-1]) - radius
            best = float(scores.max()), float(angle), planar_rotation(angle) @ place * pixel, ink
    return best
