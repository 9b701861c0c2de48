"""The ink of each kind of target, in the board's frame."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, TargetSpec
from rigcal.targets.ink import Ink
from rigcal.targets.patterns import (
    APRILGRID_BORDER_BITS,
    board_xy,
    charuco_marker_squares,
    grid_cells,
    marker_cells,
    marker_squares,
)

_NO_BOXES, _NO_DISCS = np.zeros((0, 4)), np.zeros((0, 3))


def inks_of(spec: TargetSpec) -> tuple[Ink, ...]:
    """The print as rigcal draws it, and then the others that the same target may stand for."""
    match spec:
        case ChessboardSpec(inner_corners=(across, down)):
            chequers = (_chequers((across + 1, down + 1), spec.square_sides, parity) for parity in (0, 1))
            return tuple(Ink(boxes, _NO_DISCS, min(spec.square_sides)) for boxes in chequers)
        case CharucoSpec():
            layouts = (False, True) if spec.square_counts[1] % 2 == 0 else (False,)
            return tuple(_charuco(spec, legacy) for legacy in layouts)
        case CirclesSpec():
            centres = board_xy(spec)
            discs = np.column_stack([centres, np.full(len(centres), spec.printed_diameter / 2)])
            ink = Ink(_NO_BOXES, discs, spec.nearest_neighbour)
            return ink, replace(ink, inverted=True)
        case AprilGridSpec(tags=(across, down)):
            between = (grid_cells(across + 1, down + 1) - np.divide(spec.tags, 2)) * (spec.tag + spec.gap)
            tags = _markers(marker_squares(spec), spec.dictionary, APRILGRID_BORDER_BITS)
            kalibrs = Ink(np.concatenate([_boxes(between, spec.gap), tags]), _NO_DISCS, (spec.tag + spec.gap) / 2)
            return kalibrs, Ink(_markers(marker_squares(spec), spec.dictionary), _NO_DISCS, kalibrs.feature)
    feature = min(marker.size for marker in spec.markers) / 2
    return (Ink(_markers(marker_squares(spec), spec.dictionary), _NO_DISCS, feature),)


def _charuco(spec: CharucoSpec, legacy: bool) -> Ink:
    markers = _markers(charuco_marker_squares(spec, legacy), spec.dictionary)
    chequers = _chequers(spec.square_counts, spec.square_sides, legacy)
    return Ink(np.concatenate([chequers, markers]), _NO_DISCS, min(spec.square_sides))


def _boxes(centres: Floats, sides: float | Floats) -> Floats:
    return np.hstack([centres - sides / 2, centres + sides / 2])


def _chequers(counts: tuple[int, int], sides: tuple[float, float], parity: int) -> Floats:
    cells = grid_cells(*counts)
    return _boxes((cells[cells.sum(axis=1) % 2 == parity] + 0.5 - np.divide(counts, 2)) * sides, np.array(sides))


def _markers(layout: Mapping[int, Floats], dictionary: str, border_bits: int = 1) -> Floats:
    boxes = []
    for marker, (origin, right, _, below) in layout.items():
        is_dark = marker_cells(dictionary, marker, border_bits)
        steps = np.array([right - origin, below - origin]) / len(is_dark)
        boxes.append(_boxes(origin + (np.argwhere(is_dark)[:, ::-1] + 0.5) @ steps, np.abs(steps).max()))
    return np.concatenate(boxes)
