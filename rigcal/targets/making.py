"""A ``Board`` from a target of rig.yaml."""

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec, TargetSpec
from rigcal.targets.board import Board
from rigcal.targets.patterns import board_xy, relabelling
from rigcal.targets.prints import inks_of


def make_board(spec: TargetSpec) -> Board:
    """Grids count their points row by row from the top left; a marker's four corners follow one another."""
    xy = board_xy(spec)
    holes = [(hole.centre[0], -hole.centre[1], hole.diameter / 2) for hole in getattr(spec, "holes", ())]
    return Board(
        name=_name(spec),
        points=np.column_stack([xy, np.zeros(len(xy))]),
        pattern_size=spec.pattern_size,
        size=spec.size,
        holes=np.reshape(holes, (-1, 3)),
        symmetries=_symmetries(xy) if isinstance(spec, ChessboardSpec | CirclesSpec) else {},
        inks=inks_of(spec),
        outline_centre=spec.pattern_offset and (-spec.pattern_offset[0], spec.pattern_offset[1]),
    )


def _name(spec: TargetSpec) -> str:
    match spec:
        case ChessboardSpec():
            counts, length = spec.inner_corners, spec.square_sides[0]
        case CharucoSpec():
            counts, length = spec.square_counts, spec.square_sides[0]
        case CirclesSpec():
            counts, length = spec.circles, spec.spacing
        case AprilGridSpec():
            counts, length = spec.tags, spec.tag
        case HolesSpec():
            return f"holes, {spec.dictionary} from id {min(marker.id for marker in spec.markers)}"
    name = f"{spec.type} {counts[0]}x{counts[1]}, {length * 1000:g} mm"
    if isinstance(spec, CharucoSpec | AprilGridSpec):
        return f"{name}, {spec.dictionary} from id {spec.first_id}"
    return f"asymmetric {name}" if isinstance(spec, CirclesSpec) and spec.asymmetric else name


def _symmetries(xy: Floats) -> dict[int, Ints]:
    turned = {1: xy[:, ::-1] * (-1, 1), 2: -xy, 3: xy[:, ::-1] * (1, -1)}
    return {turns: ids for turns, moved in turned.items() if (ids := relabelling(xy, moved)) is not None}
