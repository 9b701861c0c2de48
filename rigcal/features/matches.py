"""What a stereo pair saw at one instant."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.transform import Transform

_CELLS = 48
_ARRAYS = ("first", "second", "following", "ages", "ranges")


@dataclass(frozen=True, eq=False)
class Matches:
    """Points as (N, 2) pixels in the ``first`` and ``second`` cameras, and in the first one's ``following`` image.

    ``ages`` counts the frames through which each point has been followed, and ``ranges`` is a LiDAR's distance from
    the first camera to it. NaN stands for unknown. ``motion`` is following_from_first, by the navigation.
    """

    first: Floats
    second: Floats
    following: Floats
    ages: Ints
    ranges: Floats
    motion: Transform | None = None

    @classmethod
    def of(cls, first: Floats, second: Floats) -> Matches:
        count = len(first)
        return cls(first, second, np.full((count, 2), np.nan), np.zeros(count, int), np.full(count, np.nan))

    def __len__(self) -> int:
        return len(self.first)

    def select(self, which: Bools | Ints) -> Matches:
        return replace(self, **{name: getattr(self, name)[which] for name in _ARRAYS})


def joined(frames: Iterable[Matches]) -> Matches:
    parts = [Matches.of(np.zeros((0, 2)), np.zeros((0, 2))), *frames]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
    return Matches(**arrays)


def spread_out(pixels: Floats, merit: Floats | Ints, most: int) -> Ints:
    """The indices of up to ``most`` pixels: the best of every part of the image, then the second best, and so on."""
    if len(pixels) <= most:
        return np.arange(len(pixels))
    side = np.sqrt(np.prod(np.ptp(pixels, axis=0) + 1) / _CELLS)
    column, row = (pixels // side).astype(int).T
    cells = row * (column.max() + 1) + column
    order = np.lexsort((-merit, cells))
    places = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.sort(order[np.lexsort((-merit[order], places))[:most]])
