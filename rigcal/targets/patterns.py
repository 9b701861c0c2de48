"""Where each kind of target has its points, in the board's frame."""

from collections.abc import Mapping

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec, TargetSpec

# Clockwise from the top left, as OpenCV gives a marker's corners.
UNIT_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
APRILGRID_BORDER_BITS = 2


def grid_cells(across: int, down: int) -> Ints:
    """The column and row of each cell, row by row."""
    return np.stack(np.divmod(np.arange(across * down), across)[::-1], axis=1)


def marker_squares(spec: AprilGridSpec | HolesSpec) -> Mapping[int, Floats]:
    """The (4, 2) corners of each marker, by its id, in the order of the board's points."""
    if isinstance(spec, HolesSpec):
        return {marker.id: np.multiply(marker.centre, (1, -1)) + marker.size * UNIT_SQUARE for marker in spec.markers}
    # Kalibr counts from the bottom left, and prints each tag half a turn from OpenCV's upright.
    centres = _centred(grid_cells(*spec.tags) * (spec.tag + spec.gap) * (1, -1))
    return {spec.first_id + index: centre - spec.tag * UNIT_SQUARE for index, centre in enumerate(centres)}


def charuco_marker_squares(spec: CharucoSpec, legacy: bool = False) -> Mapping[int, Floats]:
    """The same for ChArUco. Before 4.6, OpenCV began an even number of rows with a marker, not a dark square."""
    cells = grid_cells(*spec.square_counts)
    starts_with_marker = legacy and spec.square_counts[1] % 2 == 0
    centres = _centred(cells * spec.square_sides)[cells.sum(axis=1) % 2 != starts_with_marker]
    return {spec.first_id + index: centre + spec.marker * UNIT_SQUARE for index, centre in enumerate(centres)}


def marker_dictionary(name: str) -> cv2.aruco.Dictionary:
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name))


def marker_cells(dictionary: str, marker: int, border_bits: int = 1) -> Bools:
    """Which cells of an upright marker are dark, its border included."""
    codes = marker_dictionary(dictionary)
    return codes.generateImageMarker(marker, codes.markerSize + 2 * border_bits, borderBits=border_bits) == 0


def _centred(xy: Floats) -> Floats:
    return xy - (xy.min(axis=0) + xy.max(axis=0)) / 2


def board_xy(spec: TargetSpec) -> Floats:
    match spec:
        case ChessboardSpec():
            return _centred(grid_cells(*spec.inner_corners) * spec.square_sides)
        case CharucoSpec(square_counts=(across, down)):
            return _centred(grid_cells(across - 1, down - 1) * spec.square_sides)
        case CirclesSpec():
            column, row = grid_cells(*spec.circles).T
            return _centred(np.column_stack([column * spec.spacing + row % 2 * spec.row_shift, row * spec.row_step]))
    return np.concatenate(list(marker_squares(spec).values()))


def relabelling(xy: Floats, moved: Floats) -> Ints | None:
    """The id of the point that each moved point has landed on; None unless every one has."""
    distances, ids = KDTree(xy).query(moved)
    return ids if distances.max() < 1e-7 else None
