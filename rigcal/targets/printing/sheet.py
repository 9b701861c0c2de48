"""What is printed for a target, whatever the file format."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, TargetSpec
from rigcal.targets.making import make_board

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
    ink, off_centre = board.inks[0], 1000 * np.array(board.outline_centre or (0, 0))
    pattern = 2 * ink.half if isinstance(spec, CirclesSpec) else np.array(spec.pattern_size)
    pattern += np.abs(off_centre) / 500
    size = 1000 * (np.maximum(spec.size, pattern) if spec.size else pattern + 2 * _margin(spec))
    origin = size / 2 - off_centre
    caption = f"{board.name}. Print at 100%: this sheet is {size[0]:g} x {size[1]:g} mm."
    # A letter is about half as wide as it is high.
    caption_height = min(_CAPTION_MM, (size[1] - 1000 * pattern[1]) / 8, 1.6 * size[0] / len(caption))
    return Sheet(
        size=(float(size[0]), float(size[1])),
        boxes=1000 * ink.boxes + np.tile(origin, 2),
        discs=1000 * ink.discs + (*origin, 0),
        cuts=1000 * board.holes + (*origin, 0),
        caption=caption if caption_height >= 1 else "",
        caption_height=float(caption_height),
    )


def _margin(spec: TargetSpec) -> float:
    match spec:
        case ChessboardSpec() | CharucoSpec():
            return max(spec.square_sides) / 2
        case CirclesSpec():
            return spec.nearest_neighbour / 2
        case AprilGridSpec():
            return spec.tag / 2
    return max(marker.size for marker in spec.markers) / 4
