"""A board's geometry, as the solvers need it, whatever is printed on it."""

from dataclasses import dataclass, field

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.targets.ink import Ink


@dataclass(frozen=True, eq=False)
class Board:
    """In the board's frame: origin at the pattern's centre, x right and y down seen from the front, z into the board.

    ``points`` is (K, 3), indexed by the ids that detectors give. ``pattern_size`` is the printed area, which the board
    cannot be smaller than; ``size`` is the outer size where the user gave it. ``holes`` has rows of x, y and radius.

    ``symmetries`` maps a number of quarter turns about z to a relabelling that a detector cannot tell from the right
    one: ``points[relabelling[i]]`` is ``points[i]`` turned so far. It is empty for a coded board.

    ``inks`` are the ways that the print may look, as a chessboard may start with either colour. ``outline_centre`` is
    where the user says that the board's middle lies.
    """

    name: str
    points: Floats
    pattern_size: tuple[float, float]
    size: tuple[float, float] | None = None
    holes: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    symmetries: dict[int, Ints] = field(default_factory=dict)
    inks: tuple[Ink, ...] = ()
    outline_centre: tuple[float, float] | None = None
