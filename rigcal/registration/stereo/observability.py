"""Which numbers the data really observes. The rest stay at the calibration's values.

No lens model is exact, and a fit with thousands of matches turns an error of half a pixel into half a degree of yaw
with a tiny variance. So every fit carries the errors that a sound calibration may have as unknowns of their own, and
a number moves only if it stands out against them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.optim.normal_equations import solve_symmetric
from rigcal.registration.stereo import nuisances
from rigcal.registration.stereo import pair as unknown
from rigcal.registration.stereo.pair import BASELINE, CENTRE, FOCAL, NAMED, RADIAL, ROTATION, SIZE, Pair

Lenses = Literal["hold", "focal", "all"]
Status = Literal["moved", "confirmed", "unobserved", "fixed"]
PINNED = 1e-9
_OBSERVED_TURN = np.radians(0.1)
_SIGMAS_TO_MOVE = 4


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the change."""

    mean: Floats
    covariance: Floats

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def given_small(self, which: Bools, sigmas: Floats) -> Belief:
        """The belief on learning that these numbers are zero, to within ``sigmas``."""
        spread = self.covariance[np.ix_(which, which)] + np.diag(sigmas[which] ** 2)
        gain = solve_symmetric(spread, self.covariance[which]).T
        return Belief(self.mean - gain @ self.mean[which], self.covariance - gain @ self.covariance[which])


@dataclass(frozen=True, eq=False)
class Freedom:
    """How far each number may be off in a ``sound`` calibration and a ``knocked`` one, and the sets that may move."""

    sound: Floats
    knocked: Floats
    groups: list[Ints]

    @classmethod
    def of(cls, pair: Pair, lenses: Lenses, exact_lenses: bool = False) -> Freedom:
        """``exact_lenses`` is for a few dozen points, whose noise is all that they can show."""
        sound, width = np.full(SIZE, PINNED), float(np.hypot(*pair.first.image_size))
        sound[[unknown.LENGTH, unknown.SCAN_LEAD]] = nuisances.BASELINE_LENGTH, nuisances.SCAN_LEAD
        if not exact_lenses:
            sound[BASELINE], sound[FOCAL] = nuisances.BASELINE_DIRECTION, nuisances.FOCAL_LENGTH
            sound[CENTRE] = nuisances.PRINCIPAL_POINT * pair.pixel
            sound[unknown.FIELDS] = width * np.tile([nuisances.QUADRATIC_FIELD] * 3 + [nuisances.CUBIC_FIELD] * 4, 2)
        knocked = sound.copy()
        groups: list[Ints] = [BASELINE]
        sound[ROTATION] = knocked[ROTATION] = np.radians(30)
        knocked[BASELINE] = np.radians(5)
        if lenses != "hold":
            knocked[FOCAL] = 0.03
            groups += [FOCAL[1:], FOCAL]
        if lenses == "all":
            sound[RADIAL] = nuisances.RADIAL_DISTORTION
            knocked[CENTRE], knocked[RADIAL] = 0.02 * width, 0.05
            groups += [CENTRE[1], CENTRE.ravel(), RADIAL[1:], RADIAL]
        return cls(sound, knocked, groups)

    def with_navigation_scale_free(self) -> Freedom:
        scale = _marked(np.array([unknown.NAVIGATION_SCALE]))
        return Freedom(
            np.where(scale, nuisances.NAVIGATION_SCALE, self.sound),
            np.where(scale, nuisances.NAVIGATION_SCALE, self.knocked),
            self.groups,
        )

    def with_first_lens_held(self) -> Freedom:
        groups = [group for group in self.groups if not np.isin(group, unknown.LENSES[0]).any()]
        return Freedom(self.sound, np.where(_marked(unknown.LENSES[0]), self.sound, self.knocked), groups)

    def with_baseline_held(self) -> Freedom:
        groups = [group for group in self.groups if group is not BASELINE]
        return Freedom(self.sound, np.where(_marked(BASELINE), self.sound, self.knocked), groups)


@dataclass(frozen=True, eq=False)
class PairChange:
    """``change`` is zero but for what moved. ``sigmas`` and ``statuses`` cover the named numbers.

    ``covariance`` is that of the error left after the change, as far as the data can tell.
    """

    change: Floats
    covariance: Floats
    sigmas: Floats
    statuses: tuple[Status, ...]

    @property
    def moved(self) -> Bools:
        return np.array([status == "moved" for status in self.statuses] + [False] * (SIZE - NAMED))


def decide(belief: Belief, freedom: Freedom, to_scale: bool) -> PairChange:
    """From a belief under the ``knocked`` prior, to the plainest change that explains the data.

    Images alone show what both lenses share only through their distortion, which real lenses turn into errors of many
    per cent. So the first lens moves only ``to_scale``: where navigation or a LiDAR gives distances.
    """
    groups = (freedom if to_scale else freedom.with_first_lens_held()).groups
    optional = freedom.knocked > freedom.sound
    held = optional.copy()
    while (group := _most_needed(belief, replace(freedom, groups=groups), held)) is not None:
        held[group] = False
    settled = belief.given_small(held, freedom.sound)
    moved = optional & ~held
    moved[ROTATION] = _observed_turns(settled)
    sigmas = settled.sigmas
    statuses: list[Status] = [
        "moved" if own else "unobserved" if at in ROTATION else "fixed" for at, own in enumerate(moved)
    ]
    for group in reversed(freedom.groups):
        alone = belief.given_small(held & ~_marked(group), freedom.sound).sigmas
        for at in group[held[group]]:
            sigmas[at] = alone[at]
            seen = alone[at] < freedom.knocked[at] / 8 and any(at in own for own in groups)
            statuses[at] = "confirmed" if seen else "unobserved"
    final = settled.given_small(_marked(ROTATION) & ~moved, np.full(SIZE, PINNED))
    return PairChange(np.where(moved, final.mean, 0), settled.covariance, sigmas[:NAMED], tuple(statuses[:NAMED]))


def _most_needed(belief: Belief, freedom: Freedom, held: Bools) -> Ints | None:
    """The set whose release explains most, if that is far more than chance would."""
    needed: list[tuple[float, Ints]] = []
    for group in (group[held[group]] for group in freedom.groups):
        alone = belief.given_small(held & ~_marked(group), freedom.sound)
        spread = alone.covariance[np.ix_(group, group)] + np.diag(freedom.sound[group] ** 2)
        gain = float(alone.mean[group] @ solve_symmetric(spread, alone.mean[group])) - 4 * len(group)
        # Where one camera's lens explains it, both are freed only if the other then stands out too.
        if gain > _SIGMAS_TO_MOVE**2 and not any(np.isin(smaller, group).all() for _, smaller in needed):
            needed.append((gain, group))
    return max(needed, key=lambda own: own[0])[1] if needed else None


def _observed_turns(belief: Belief) -> Bools:
    turn, sigmas = belief.mean[ROTATION], belief.sigmas[ROTATION]
    clear = np.abs(turn) > _SIGMAS_TO_MOVE * sigmas
    # After a hard knock the old value of every angle is worth little, and a rough new one is better.
    return clear | (sigmas < max(_OBSERVED_TURN, float(np.linalg.norm(turn[clear])) / 10))


def _marked(indices: Ints) -> Bools:
    return np.isin(np.arange(SIZE), indices)
