"""Whether a camera's alignment beats the best other one, on patches that did not choose it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.geometry.transform import Transform
from rigcal.registration.drive.patch_factor import PatchFactor
from rigcal.registration.drive.sensor_state import SensorState

# Poses nearer than this are one solution.
_DISTINCT = np.radians(1)
# The look-alike is turned by this rotation vector, whose signs change from view to view.
_DECOY = np.radians([1.1, 1.1, 0.5])
_DECOY_SIGNS = ((1, 1, 1), (-1, 1, -1), (-1, -1, 1), (1, -1, -1))
# Patches must agree this many times more often than under any rival, and by this many deviations of a count.
MIN_CONTRAST = 1.4
MIN_EXCESS = 4.0
# One kind of patch vetoes if it agrees better with a rival by this many deviations.
MAX_DEFICIT = 3.0


@dataclass(frozen=True)
class Rival:
    """Another pose, ``angle`` radians away. By kind, how many patches agree with it, and how many with the winner."""

    angle: float
    agreeing: dict[str, int]
    with_winner: dict[str, int]

    @property
    def count(self) -> int:
        return sum(self.agreeing.values())

    @property
    def excess(self) -> float:
        return _excess(sum(self.with_winner.values()), self.count)

    @property
    def is_beaten(self) -> bool:
        is_vetoed = any(_excess(self.with_winner[kind], count) < -MAX_DEFICIT for kind, count in self.agreeing.items())
        is_clear = sum(self.with_winner.values()) > MIN_CONTRAST * self.count and self.excess > MIN_EXCESS
        return is_clear and not is_vetoed


def best_rival(
    factors: Sequence[PatchFactor], winner: SensorState, others: Sequence[SensorState], views: Sequence[int]
) -> Rival:
    """Among the ``others`` that are distinct, and a look-alike a little way off. All are tried on these ``views``."""
    with_winner = {factor.kind: sum(factor.agreeing_in(view, winner) for view in views) for factor in factors}
    decoys = [
        replace(
            winner, pose=winner.pose @ Transform.from_rotation_vector(_DECOY * _DECOY_SIGNS[at % len(_DECOY_SIGNS)])
        )
        for at in range(len(views))
    ]
    distinct = [other for other in others if other.pose.difference(winner.pose)[0] > _DISTINCT]
    rivals = []
    for states in (decoys, *([other] * len(views) for other in distinct)):
        agreeing = {factor.kind: sum(map(factor.agreeing_in, views, states)) for factor in factors}
        angle = winner.pose.difference(states[0].pose)[0] if states else 0.0
        rivals.append(Rival(angle, agreeing, with_winner))
    return max(rivals, key=lambda rival: rival.count)


def _excess(count: int, other: int) -> float:
    return float((count - other) / np.sqrt(count + other + 1))
