"""The pose that the person is asked for. It stays until it is taken or skipped, whatever a later solve says."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.rig import Rig
from rigcal.models.optics.camera import Camera
from rigcal.registration.guidance.poses import AdvisedPose, are_alike, opening_pose
from rigcal.targets.making import make_board
from rigcal.workflows.capture import hints
from rigcal.workflows.capture.guide import PLANNED, Guide
from rigcal.workflows.capture.hints import Hint

# A board is in the outline if its centre is within this share of the outline's size, and its size within this ratio.
_NEAR = 0.3
_SIZE_RATIO = 1.2


class Itinerary:
    """``sizes`` and ``lenses`` are filled in as the cameras are heard."""

    def __init__(self, rig: Rig, earlier_views: int) -> None:
        self._rig, self._board = rig, make_board(rig.target[0])
        self.sizes: dict[str, tuple[int, int]] = {}
        self.lenses: dict[str, Camera] = {}
        self.target: AdvisedPose | None = None
        self.skipped: list[AdvisedPose] = []
        self._guide, self._openings = Guide(), count(earlier_views)
        self._plan: list[AdvisedPose] = []
        self._done: list[AdvisedPose] = []

    @property
    def unplaced(self) -> list[str]:
        return [name for name in self._rig.sensors if name not in self._guide.poses]

    def follow(self, guide: Guide) -> None:
        """A plan does not know of the poses that were taken while it was made."""
        self._guide = guide
        recent = [*self._done[-PLANNED:], *self.skipped, *filter(None, [self.target])]
        self._plan = [pose for pose in guide.plan if not any(_are_one(pose, other) for other in recent)]

    def choose(self, views: Sequence[Sequence[str]]) -> None:
        """If there is no target. ``views`` holds the sensors of each."""
        if self.target or not self.sizes:
            return
        if not self.unplaced:
            self.target = self._plan.pop(0) if self._plan else None
            return
        # A camera that is not placed and has few views; or else the one that shares most with a LiDAR that is not.
        counts = Counter(name for view in views if set(view) & set(self.unplaced) for name in view)
        lacking = [name for name in self.sizes if name in self.unplaced]
        name = min(lacking, key=counts.__getitem__) if lacking else max(self.sizes, key=counts.__getitem__)
        lens = self._guide.cameras.get(name) or self.lenses.get(name)
        self.target = opening_pose(name, self.sizes[name], lens, self._board, next(self._openings))

    def note_view(self, outlines: Mapping[str, Floats]) -> None:
        if self.target and self.target.camera in outlines and not self.way_in(outlines):
            self._done.append(self.target)
            self.target = None

    def skip(self) -> None:
        if self.target:
            self.skipped.append(self.target)
            self.target = None

    def way_in(self, outlines: Mapping[str, Floats]) -> Hint | None:
        """From where the cameras see the board. None if it is in the outline, or there is none."""
        if self.target is None:
            return None
        if self.target.camera not in outlines:
            return hints.INTO_OUTLINE
        (centre, size), (wanted_centre, wanted) = map(_extent, (outlines[self.target.camera], self.target.outline))
        if not 1 / _SIZE_RATIO < size / wanted < _SIZE_RATIO:
            return hints.CLOSER if size < wanted else hints.BACK
        return hints.INTO_OUTLINE if np.linalg.norm(centre - wanted_centre) > _NEAR * wanted else None


def _extent(outline: Floats) -> tuple[Floats, float]:
    return outline.mean(axis=0), float(np.linalg.norm(outline[:2] - outline[2:], axis=1).mean())


def _are_one(first: AdvisedPose, second: AdvisedPose) -> bool:
    return first.camera == second.camera and are_alike(first.camera_from_board, second.camera_from_board)
