"""A drive's matches, in bounded memory."""

import numpy as np

from rigcal.features.matches import Matches, spread_out

_POINTS_A_FRAME = 200
# The latest frames always stay: after a knock they are all there is to go by.
_LATEST = 8


class FeatureMap:
    """``frames`` holds the matches by their frame's number. It thins out evenly as the drive goes on."""

    def __init__(self, capacity: int = 36) -> None:
        self.frames: dict[int, Matches] = {}
        self._capacity = capacity

    def add(self, number: int, matches: Matches) -> None:
        self.frames[number] = long_lived(matches)
        if len(self.frames) > self._capacity:
            numbers = np.array(list(self.frames))
            worth = np.array([len(frame) + np.sqrt(frame.ages).sum() for frame in self.frames.values()])
            loss = (numbers[2:] - numbers[:-2]) * worth[1:-1]
            del self.frames[int(numbers[1 + np.argmin(loss[: 1 - _LATEST])])]

    def forget_before(self, number: int) -> None:
        self.frames = {kept: frame for kept, frame in self.frames.items() if kept >= number}


def long_lived(matches: Matches, most: int = _POINTS_A_FRAME) -> Matches:
    """The oldest tracks of every part of the image. A point that lasts is seldom a reflection or a false match."""
    return matches.select(spread_out(matches.first, matches.ages + np.isfinite(matches.following[:, 0]), most))
