"""In a continuous recording: when the board stood still, and when it moved. It works on pixels, before any fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage

# Each camera's sighting of one board at one instant.
Instant = Mapping[str, BoardInImage]

_LONGEST_GAP = 0.6
_LONGEST_STEP = 0.15
# A board is still while its corners stay within this many metres on the board, or this many pixels.
STILL_METRES = 0.004
STILL_PIXELS = 0.5
_SHORTEST_STAY = 0.25
_DISTINCT = 0.04
MIN_SPEED = 0.1
MAX_STILL = 60
MAX_MOVING = 40
_MIN_CONTINUOUS_STEPS = 10


@dataclass(frozen=True, eq=False)
class Track:
    """One board through a recording."""

    board: Board
    times: Floats
    instants: Sequence[Instant]

    def is_continuous(self) -> bool:
        """Tidy pairs may carry times too, but their board jumps from one to the next."""
        steps = [self._step(index) for index in range(len(self.times) - 1) if self.instants[index]]
        return len(steps) >= _MIN_CONTINUOUS_STEPS and bool(np.mean(np.array(steps) < _LONGEST_STEP) > 0.5)

    def still_stretches(self) -> list[range]:
        """Where the board stood still, in poses unlike each other; of like ones, the longest stay."""
        stretches, start = [], 0
        while start < len(self.times):
            stop = start + 1
            while (
                stop < len(self.times)
                and self._is_next(stop - 1)
                and self._displacement(start, stop, STILL_PIXELS) < STILL_METRES
            ):
                stop += 1
            if self.times[stop - 1] - self.times[start] >= _SHORTEST_STAY and stop - start > 2:
                stretches.append(range(start, stop))
            start = stop
        chosen: list[range] = []
        for stretch in sorted(stretches, key=len, reverse=True):
            if len(chosen) < MAX_STILL and all(
                self._displacement(stretch[1], other[1]) > _DISTINCT for other in chosen
            ):
                chosen.append(stretch)
        return sorted(chosen, key=lambda stretch: stretch.start)

    def moving(self, camera: str) -> list[int]:
        """Instants at which this camera saw the board move, and saw it just before and after too."""
        found = []
        for index in range(1, len(self.times) - 1):
            if all(camera in self.instants[index + offset] for offset in (-1, 0, 1)):
                steps = np.array([self._step(index - 1), self._step(index)])
                if (steps < _LONGEST_STEP).all() and (
                    steps > MIN_SPEED * np.diff(self.times[index - 1 : index + 2])
                ).all():
                    found.append(index)
        return found

    def _is_next(self, index: int) -> bool:
        return bool(self.times[index + 1] - self.times[index] < _LONGEST_GAP)

    def _step(self, index: int) -> float:
        return self._displacement(index, index + 1) if self._is_next(index) else np.inf

    def _displacement(self, first: int, second: int, noise: float = 0) -> float:
        a, b = self.instants[first], self.instants[second]
        return max((_displacement(self.board, a[name], b[name], noise) for name in a.keys() & b.keys()), default=np.inf)


def labelled_like(board: Board, seen: BoardInImage, other: BoardInImage) -> BoardInImage:
    """``seen``, with the labelling that lies nearest to the same board in a neighbouring frame."""
    options = [seen, *(seen.relabelled(ids) for ids in board.symmetries.values())]
    return min(options, key=lambda option: _pixels_apart(option, other))


def _pixels_apart(first: BoardInImage, second: BoardInImage) -> float:
    _, a, b = np.intersect1d(first.ids, second.ids, return_indices=True)
    return rms(np.linalg.norm(first.pixels[a] - second.pixels[b], axis=1)) if len(a) >= 4 else np.inf


def _displacement(board: Board, first: BoardInImage, second: BoardInImage, noise: float) -> float:
    """About how far the corners moved across the image, in metres on the board. Under ``noise`` pixels is none."""
    pixels = _pixels_apart(labelled_like(board, first, second), second)
    metres_a_pixel = np.linalg.norm(board.points[first.ids].std(axis=0)) / np.linalg.norm(first.pixels.std(axis=0))
    return float(pixels * metres_a_pixel) if pixels > noise else 0.0
