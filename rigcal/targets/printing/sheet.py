"""What is printed for a target, whatever the file format."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec, TargetSpec
from rigcal.targets.patterns import (
    APRILGRID_BORDER_BITS,
    board_xy,
    charuco_marker_squares,
    grid_cells,
    make_board,
    marker_cells,
    marker_squares,
)

CUT_LINE_MM = 0.3
_CAPTION_MM = 3.0


@dataclass(frozen=True, eq=False)
class Sheet:
    """In millimetres from the top left. ``boxes`` has rows of left, top, right and bottom, to fill with black.

    ``discs``, to fill, and ``cuts``, to outline, have rows of x, y and radius. The caption's baseline starts one
    ``caption_height`` in from the bottom left; it is empty where the margin has no room.
    """

    size: tuple[float, float]
    boxes: Floats
    discs: Floats
    cuts: Floats
    caption: str
    caption_height: float


def lay_out(spec: TargetSpec) -> Sheet:
    """The sheet is the board's ``size``, or else the pattern with the white margin that detectors need."""
    board = make_board(spec)
    discs = np.zeros((0, 3))
    pattern = np.array(spec.pattern_size)
    if isinstance(spec, CirclesSpec):
        discs = np.column_stack([board_xy(spec), np.full(len(board.points), spec.printed_diameter / 2)])
        pattern = np.ptp(discs[:, :2], axis=0) + spec.printed_diameter
    size = 1000 * (np.maximum(spec.size, pattern) if spec.size else pattern + 2 * _margin(spec))
    caption = f"{board.name}. Print at 100%: this sheet is {size[0]:g} x {size[1]:g} mm."
    # A letter is about half as wide as it is high.
    caption_height = min(_CAPTION_MM, (size[1] - 1000 * pattern[1]) / 8, 1.6 * size[0] / len(caption))
    return Sheet(
        size=(float(size[0]), float(size[1])),
        boxes=1000 * _boxes(spec) + np.tile(size / 2, 2),
        discs=1000 * discs + (*size / 2, 0),
        cuts=1000 * board.holes + (*size / 2, 0),
        caption=caption if caption_height >= 1 else "",
        caption_height=float(caption_height),
    )


def _margin(spec: TargetSpec) -> float:
    match spec:
        case ChessboardSpec() | CharucoSpec():
            return spec.square / 2
        case CirclesSpec():
            return spec.nearest_neighbour / 2
        case AprilGridSpec():
            return spec.tag / 2
    return max(marker.size for marker in spec.markers) / 4


def _boxes(spec: TargetSpec) -> Floats:
    match spec:
        case ChessboardSpec(inner_corners=(across, down)):
            return _chequers((across + 1, down + 1), spec.square)
        case CharucoSpec():
            markers = _markers(charuco_marker_squares(spec), spec.dictionary)
            return np.concatenate([_chequers(spec.square_counts, spec.square), markers])
        case AprilGridSpec(tags=(across, down)):
            between = (grid_cells(across + 1, down + 1) - np.divide(spec.tags, 2)) * (spec.tag + spec.gap)
            tags = _markers(marker_squares(spec), spec.dictionary, APRILGRID_BORDER_BITS)
            return np.concatenate([_squares(between, spec.gap), tags])
        case HolesSpec():
            return _markers(marker_squares(spec), spec.dictionary)
    return np.zeros((0, 4))


def _squares(centres: Floats, side: float) -> Floats:
    return np.hstack([centres - side / 2, centres + side / 2])


def _chequers(counts: tuple[int, int], square: float) -> Floats:
    cells = grid_cells(*counts)
    return _squares((cells[cells.sum(axis=1) % 2 == 0] + 0.5 - np.divide(counts, 2)) * square, square)


def _markers(layout: Mapping[int, Floats], dictionary: str, border_bits: int = 1) -> Floats:
    boxes = []
    for marker, (origin, right, _, below) in layout.items():
        is_dark = marker_cells(dictionary, marker, border_bits)
        steps = np.array([right - origin, below - origin]) / len(is_dark)
        boxes.append(_squares(origin + (np.argwhere(is_dark)[:, ::-1] + 0.5) @ steps, np.abs(steps).max()))
    return np.concatenate(boxes)
