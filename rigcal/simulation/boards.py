"""Printed boards. A board's frame is at its pattern's centre: x right, y down, z into the board."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import Transform
from rigcal.simulation.shapes import Rectangle

_PAPER_AND_INK = np.array([[0.95, 0.95, 0.93], [0.07, 0.07, 0.08]], np.float32)
_CLOCKWISE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


@dataclass(frozen=True, eq=False)
class SimulatedBoard:
    """``target`` is its entry in rig.yaml. ``outline_centre`` is where the sheet's middle lies from the pattern's."""

    target: dict[str, Any]
    points: Floats
    size: tuple[float, float]
    inked: Callable[[Floats, Floats], Bools]
    outline_centre: tuple[float, float] = (0, 0)
    holes: tuple[tuple[float, float, float], ...] = ()

    @property
    def outline(self) -> Floats:
        """The sheet's four corners."""
        return np.column_stack([_CLOCKWISE * self.size + self.outline_centre, np.zeros(4)])

    def shape(self, world_from_board: Transform) -> Rectangle:
        x, y = self.outline_centre

        def paint(points: Floats) -> Floats:
            return _PAPER_AND_INK.take(self.inked(points[0] + x, points[1] + y).astype(np.intp), axis=0)

        return Rectangle(world_from_board @ Transform.from_parts(np.eye(3), (x, y, 0)), paint, self.size, self.holes)


def chessboard(
    inner_corners: tuple[int, int] = (8, 5),
    square: float = 0.1,
    *,
    border: float = 0.05,
    off_centre: tuple[float, float] = (0, 0),
    size_given: bool = True,
) -> SimulatedBoard:
    """``off_centre`` moves the pattern on its sheet, by less than ``border``."""
    columns, rows = inner_corners
    size = (round((columns + 1) * square + 2 * border, 6), round((rows + 1) * square + 2 * border, 6))
    row, column = np.divmod(np.arange(columns * rows), columns)
    points = square * np.column_stack([column - (columns - 1) / 2, row - (rows - 1) / 2, np.zeros(len(row))])

    def inked(x: Floats, y: Floats) -> Bools:
        across, down = np.floor(x / square + (columns + 1) / 2), np.floor(y / square + (rows + 1) / 2)
        on_pattern = (across >= 0) & (across <= columns) & (down >= 0) & (down <= rows)
        return on_pattern & ((across + down).astype(np.int32) & 1 == 0)

    target = {"type": "chessboard", "inner_corners": list(inner_corners), "square": square}
    target |= {"size": list(size)} if size_given else {}
    return SimulatedBoard(target, points, size, inked, (-off_centre[0], -off_centre[1]))


def one_hole_board() -> SimulatedBoard:
    return _hole_board((1.0, 1.0), [(0, 0)], 0.33, (0.7, 0.7))


def four_hole_board() -> SimulatedBoard:
    return _hole_board((1.4, 1.0), (_CLOCKWISE * (0.5, 0.4)).tolist(), 0.24, (1.1, 0.7))


def _hole_board(
    size: tuple[float, float], holes: Sequence[Sequence[float]], diameter: float, marker_spacing: tuple[float, float]
) -> SimulatedBoard:
    """An ArUco marker near each corner. Its points are each marker's corners, clockwise from the top left."""
    side, cells = 0.2, 6
    centres = _CLOCKWISE * marker_spacing
    dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
    codes = [dictionary.generateImageMarker(marker, cells) == 0 for marker in range(len(centres))]

    def inked(x: Floats, y: Floats) -> Bools:
        ink = np.zeros(len(x), bool)
        for (centre_x, centre_y), code in zip(centres, codes, strict=True):
            across, down = (x - centre_x) / side + 0.5, (y - centre_y) / side + 0.5
            on = (across >= 0) & (across < 1) & (down >= 0) & (down < 1)
            ink[on] = code[(down[on] * cells).astype(int), (across[on] * cells).astype(int)]
        return ink

    # rig.yaml counts y upwards.
    target = {
        "type": "holes",
        "size": list(size),
        "holes": [{"centre": [x, -y], "diameter": diameter} for x, y in holes],
        "dictionary": "DICT_4X4_50",
        "markers": [{"id": i, "centre": [x, -y], "size": side} for i, (x, y) in enumerate(centres.tolist())],
    }
    corners = (centres[:, None] + side * _CLOCKWISE).reshape(-1, 2)
    points = np.column_stack([corners, np.zeros(len(corners))])
    return SimulatedBoard(target, points, size, inked, holes=tuple((x, y, diameter / 2) for x, y in holes))
