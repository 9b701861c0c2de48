"""A lone marker's corners, from a fit to every edge of its pattern.

Light bleeds into the dark, so a marker's outline alone is too small by up to a pixel. Its light cells grow by the same
amount, which lets the fit measure the bleed and leave it out.
"""

from collections.abc import Mapping

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Ints, robust_sigma
from rigcal.targets.in_images.markers import Markers
from rigcal.targets.in_images.sampling import edge_arm_px, edge_offsets, monomials, within
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import UNIT_SQUARE, marker_cells

_ALONG_A_CELL = np.linspace(-0.25, 0.25, 5)
_ITERATIONS = 8
# As a share of the median edge's.
_MIN_EDGE_HEIGHT = 0.3
_MIN_SHARE_USABLE = 0.6
_MAX_SCATTER_IN_CELLS = 0.2


def fit_markers(
    grey: Floats, markers: Markers, layout: Mapping[int, Floats], dictionary: str, border_bits: int, inverted: bool
) -> BoardInImage:
    """The corners of each marker whose edges could be fitted, numbered four to a marker in the layout's order."""
    ids, pixels = [], []
    for marker, rough in zip(markers.ids.tolist(), markers.corners, strict=True):
        corners = _fit_corners(grey, rough, marker_cells(dictionary, marker, border_bits), inverted)
        if corners is not None:
            ids.append(4 * list(layout).index(marker) + np.arange(4))
            pixels.append(corners)
    order = np.argsort(np.ravel(ids))
    return BoardInImage(np.ravel(ids).astype(int)[order], np.reshape(pixels, (-1, 2))[order])


def _edges(is_dark: Bools) -> tuple[Floats, Ints]:
    """Points on the edges of a marker of side 1 about the origin, and the direction from dark to light at each."""
    count = len(is_dark)
    padded = np.pad(is_dark, 1).astype(int)
    points, normals = [], []
    for axis, cells in enumerate((padded, padded.T)):
        steps = cells[1:-1, :-1] - cells[1:-1, 1:]
        along, across = np.nonzero(steps)
        xy = np.stack(np.broadcast_arrays(across[:, None], along[:, None] + 0.5 + _ALONG_A_CELL), axis=-1)
        points.append(np.roll(xy.reshape(-1, 2), axis, axis=1) / count - 0.5)
        normals.append(np.outer(np.repeat(steps[along, across], len(_ALONG_A_CELL)), np.eye(2, dtype=int)[axis]))
    return np.concatenate(points), np.concatenate(normals)


def _fit_corners(grey: Floats, rough: Floats, is_dark: Bools, inverted: bool) -> Floats | None:
    homography = cv2.getPerspectiveTransform(UNIT_SQUARE.astype(np.float32), rough.astype(np.float32))
    # A quadratic correction in the marker's plane takes up the rough corners' error and the lens's bending.
    correction, bleed_px = np.zeros((6, 2)), 0.0

    def to_pixels(xy: Floats) -> Floats:
        return cv2.perspectiveTransform((xy + monomials(xy)[:, :6] @ correction)[None], homography)[0]

    points, normals = _edges(is_dark)
    across, along = (
        (to_pixels(points + 1e-3 * step) - to_pixels(points)) / 1e-3 for step in (normals, normals[:, ::-1])
    )
    pixels_per_unit = np.abs(np.linalg.det(np.stack([across, along], axis=1))) / np.linalg.norm(along, axis=1)
    arm = np.minimum(0.5 / len(is_dark), edge_arm_px(grey) / pixels_per_unit)
    moves = (monomials(points)[:, :6, None] * normals[:, None]).reshape(-1, 12)
    design = np.column_stack([moves * pixels_per_unit[:, None], np.ones(len(points))])
    for _ in range(_ITERATIONS):
        middles = to_pixels(points + normals * (bleed_px / pixels_per_unit)[:, None])
        offsets, heights = edge_offsets(grey, middles, across * arm[:, None])
        heights = -heights if inverted else heights
        usable = (heights > _MIN_EDGE_HEIGHT * np.abs(np.median(heights))) & within(grey, middles, 2)
        if usable.mean() < _MIN_SHARE_USABLE:
            return None
        step, scatter_px = _robust_fit(design[usable], (offsets * arm * pixels_per_unit)[usable])
        correction, bleed_px = correction + step[:12].reshape(6, 2), bleed_px + step[12]
    corners = to_pixels(UNIT_SQUARE)
    cell_px = np.median(pixels_per_unit) / len(is_dark)
    is_sharp = scatter_px < _MAX_SCATTER_IN_CELLS * cell_px
    return corners if is_sharp and np.abs(corners - rough).max() < 2 + cell_px else None


def _robust_fit(design: Floats, measured: Floats) -> tuple[Floats, float]:
    weights = np.ones(len(measured))
    for _ in range(3):
        solution = np.linalg.lstsq(design * weights[:, None], measured * weights)[0]
        residuals = measured - design @ solution
        scatter = robust_sigma(residuals)
        weights = 1 / np.hypot(1, residuals / (3 * scatter + 0.02))
    return solution, scatter
