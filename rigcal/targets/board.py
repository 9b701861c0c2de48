"""A board's geometry, as the solvers need it, whatever is printed on it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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
    # By what share the print was found to be longer along y than its target says.
    stretch: float = 0

    def ink_with(self, dark_square: Ints) -> int | None:
        """Which of the ``inks`` is dark between these points. None if there are no points."""
        if not len(dark_square):
            return None
        middle = self.points[dark_square, :2].mean(axis=0)
        return next((index for index, ink in enumerate(self.inks) if ink.has_box_at(middle)), None)

    def stretched(self, share: float) -> Board:
        """Either side may be the one that is wrong, so each takes half."""
        factors = (1 + share) ** np.array([-0.5, 0.5])
        inks = tuple(
            Ink(ink.boxes * np.tile(factors, 2), ink.discs * (*factors, 1), ink.feature, ink.inverted)
            for ink in self.inks
        )
        width, height = (factors * self.pattern_size).tolist()
        return replace(
            self,
            points=self.points * (*factors, 1),
            pattern_size=(width, height),
            inks=inks,
            stretch=(1 + self.stretch) * (1 + share) - 1,
        )
