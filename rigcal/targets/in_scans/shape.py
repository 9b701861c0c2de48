"""What is known of the board before it is seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Floats
from rigcal.targets.board import Board

# A board of unknown size is usually a little larger than its pattern, and is looked for up to this many times it.
_USUAL_BORDER = 1.2
_WIDEST_BORDER = 2.2
# No dark square is longer than this share of the board's short side, or of its smallest hole's radius.
_DARK_SHARE = 0.35
_DARK_SHARE_OF_HOLE = 0.6


@dataclass(frozen=True, eq=False)
class BoardShape:
    """The least, likeliest and greatest outer size, which are the same where it is ``known``."""

    least: Floats
    usual: Floats
    greatest: Floats
    known: bool
    holes: Floats

    @classmethod
    def of(cls, board: Board, size: tuple[float, float] | None) -> BoardShape:
        if size is not None:
            given = np.array(size, dtype=float)
            return cls(given, given, given, True, board.holes)
        pattern = np.array(board.pattern_size, dtype=float)
        return cls(pattern, _USUAL_BORDER * pattern, _WIDEST_BORDER * pattern, False, board.holes)

    @cached_property
    def scale(self) -> float:
        """The short side, which every length in the search is a share of."""
        return float(self.usual.min())

    @property
    def border(self) -> float:
        """How far past the board to look."""
        return 0.25 * self.scale

    @property
    def longest_dark(self) -> float:
        """A shorter gap in the returns is a dark square, unless it may be a hole."""
        return float(_DARK_SHARE_OF_HOLE * self.holes[:, 2].min() if len(self.holes) else _DARK_SHARE * self.scale)

    def size_error(self, size: Floats) -> Floats:
        """By what share (..., 2) sizes miss the allowed ones. Among those, the usual one is slightly preferred."""
        outside = np.maximum(np.maximum(1 - size / self.least, size / self.greatest - 1), 0)
        return (outside + 0.08 * np.abs(size / self.usual - 1)).sum(axis=-1)
