"""Whether a camera's alignment beats the best other one, on patches that did not choose it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, repeat, starmap

import numpy as np

from rigcal.geometry.transform import Transform
from rigcal.registration.drive.factors import Support
from rigcal.registration.drive.patch_factor import PatchFactor
from rigcal.registration.drive.pooled_factor import PooledFactor
from rigcal.registration.drive.sensor_state import SensorState

# Poses nearer than this are one solution.
_DISTINCT = np.radians(1)
# The look-alike is turned by this rotation vector, whose signs change from view to view.
_DECOY = np.radians([1.1, 1.1, 0.5])
_SIGNS = ((1, 1, 1), (-1, 1, -1), (-1, -1, 1), (1, -1, -1))
# Patches must agree this many times more often than under any rival, and by this many standard deviations.
MIN_CONTRAST = 1.4
MIN_LEAD = 4.0
# One kind of patch vetoes if it agrees better with a rival by this many deviations.
MAX_DEFICIT = 3.0


@dataclass(frozen=True)
class Rival:
    """Another pose, ``angle`` radians away. By kind of patch, its ``support`` and that of the winner."""

    angle: float
    support: dict[str, Support]
    of_winner: dict[str, Support]

    @property
    def total(self) -> Support:
        return sum(self.support.values(), Support())

    @property
    def lead(self) -> float:
        """By how many standard deviations the winner is ahead."""
        return sum(self.of_winner.values(), Support()).lead_over(self.total)

    @property
    def is_beaten(self) -> bool:
        is_vetoed = any(support.lead_over(self.of_winner[kind]) > MAX_DEFICIT for kind, support in self.support.items())
        has_contrast = sum(self.of_winner.values(), Support()).amount > MIN_CONTRAST * self.total.amount
        return has_contrast and self.lead > MIN_LEAD and not is_vetoed


def best_rival(
    factors: Sequence[PatchFactor | PooledFactor],
    winner: SensorState,
    others: Sequence[SensorState],
    views: Sequence[int],
) -> Rival:
    """Among the ``others`` that are distinct, and a look-alike a little way off. All are tried on these ``views``."""

    def support(states: Iterable[SensorState]) -> dict[str, Support]:
        tried = list(zip(views, states, strict=False))
        return {factor.kind: sum(starmap(factor.support_in, tried), Support()) for factor in factors}

    of_winner = support(repeat(winner))
    decoys = [replace(winner, pose=winner.pose @ Transform.from_rotation_vector(_DECOY * signs)) for signs in _SIGNS]
    rivals = [Rival(float(np.linalg.norm(_DECOY)), support(cycle(decoys)), of_winner)]
    for other in others:
        if (angle := other.pose.difference(winner.pose)[0]) > _DISTINCT:
            rivals.append(Rival(angle, support(repeat(other)), of_winner))
    return max(rivals, key=lambda rival: rival.total.amount)
