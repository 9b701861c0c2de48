"""How a pair may depart from its calibration, put to the rules that every command shares.

No lens model is exact, and a fit with thousands of matches turns an error of half a pixel into half a degree of yaw
with a tiny variance. So every fit carries the errors that a sound calibration may have as nuisances, and a number moves
only if it stands out against them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.registration.problem.decisions import Departure, Given, Likelihood, Status, decide
from rigcal.registration.stereo import nuisances
from rigcal.registration.stereo import pair as unknown
from rigcal.registration.stereo.pair import BASELINE, CENTRE, FOCAL, LENGTH, NAMED, RADIAL, ROTATION, SIZE, Pair

Lenses = Literal["hold", "focal", "all"]
PINNED = 1e-9

# How far each number may be off after a knock, or with another lens. The principal point's is a share of the diagonal.
_KNOCKED_ROTATION = np.radians(30)
_USUAL_KNOCK = np.radians(5)
_KNOCKED_BASELINE = np.radians(5)
_KNOCKED_FOCAL = 0.03
_KNOCKED_CENTRE = 0.02
_KNOCKED_RADIAL = 0.05
# An angle is observed if the data gives it to this much, and any other number if to this share of the above.
OBSERVED_ROTATION = np.radians(0.1)
_OBSERVED_SHARE = 1 / 8
# After a hard knock the old value of every angle is worth little. A new one need only be good to this share of it.
_SHARE_OF_KNOCK = 0.1


@dataclass(frozen=True, eq=False)
class Freedom:
    """How far each number may be off in a ``sound`` calibration, and in a ``knocked`` one.

    With ``few_points``, those left out can veto a rotation but not prove it, so it has to be significant here.
    """

    sound: Floats
    knocked: Floats
    few_points: bool = False

    @classmethod
    def of(cls, pair: Pair, lenses: Lenses) -> Freedom:
        sound, diagonal = np.full(SIZE, PINNED), float(np.hypot(*pair.first.image_size))
        sound[ROTATION] = nuisances.ROTATION_FIELD * diagonal / pair.first.fx
        sound[BASELINE], sound[LENGTH] = nuisances.BASELINE_DIRECTION, nuisances.BASELINE_LENGTH
        sound[FOCAL], sound[CENTRE] = nuisances.FOCAL_LENGTH, nuisances.PRINCIPAL_POINT * pair.pixel
        sound[unknown.SCAN_LEAD], sound[unknown.NAVIGATION_SCALE] = nuisances.SCAN_LEAD, nuisances.NAVIGATION_SCALE
        sound[unknown.FIELDS] = diagonal * np.tile([nuisances.QUADRATIC_FIELD] * 3 + [nuisances.CUBIC_FIELD] * 4, 2)
        knocked = sound.copy()
        knocked[ROTATION], knocked[BASELINE] = _KNOCKED_ROTATION, _KNOCKED_BASELINE
        if lenses != "hold":
            knocked[FOCAL] = _KNOCKED_FOCAL
        if lenses == "all":
            sound[RADIAL] = nuisances.RADIAL_DISTORTION
            knocked[CENTRE], knocked[RADIAL] = _KNOCKED_CENTRE * diagonal, _KNOCKED_RADIAL
        return cls(sound, knocked)

    @classmethod
    def for_markers(cls, pair: Pair, angles: Floats) -> Freedom:
        """Only the rotation moves. A few dozen points cannot test the focal lengths, which stay in doubt.

        A small cluster fits almost any yaw, so a knock is taken to be about as large as its one sure angle.
        """
        sound = np.full(SIZE, PINNED)
        sound[FOCAL], sound[LENGTH] = nuisances.UNTESTED_FOCAL_LENGTH, nuisances.BASELINE_LENGTH
        knocked = sound.copy()
        knocked[ROTATION] = max(_USUAL_KNOCK, abs(angles[pair.along]))
        return cls(sound, knocked, few_points=True)

    def holding(self, numbers: Ints) -> Freedom:
        return replace(self, knocked=np.where(_marked(numbers), self.sound, self.knocked))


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

    def widened(self, rotation_covariance: Floats) -> PairChange:
        added = np.zeros((SIZE, SIZE))
        added[np.ix_(ROTATION, ROTATION)] = rotation_covariance
        sigmas = np.sqrt(self.sigmas**2 + np.diag(added)[:NAMED])
        return replace(self, covariance=self.covariance + added, sigmas=sigmas)


def decide_change(likelihood: Likelihood, pair: Pair, freedom: Freedom, to_scale: bool) -> PairChange:
    """From what the data says of the change, to the plainest one that explains it.

    Images alone show what both lenses share only through their distortion, which real lenses turn into errors of many
    per cent. So that moves only ``to_scale``: where navigation or a LiDAR gives distances.
    """
    stated = _marked(np.array([*BASELINE, LENGTH, *(FOCAL if freedom.few_points else ())]))
    likelihood = likelihood.marginalised(np.diag(freedom.sound)[:, ~stated])
    given = Given(np.diag(freedom.sound**2 * stated), np.zeros(SIZE, bool), stated, np.zeros(SIZE, bool))
    departures = [_rotation(likelihood, pair, freedom), *_other_departures(freedom, to_scale)]
    decision = decide(likelihood, given, departures)

    sigmas, statuses = freedom.sound.copy(), np.full(SIZE, "fixed", object)
    for departure in departures:
        # What both lenses share is reported under the first.
        numbers, measured = departure.directions.argmax(axis=0), decision.measured[departure.name]
        sigmas[numbers], statuses[numbers] = measured.sigmas, measured.statuses
    first, second = unknown.LENSES
    statuses[second[statuses[first] == "moved"]] = "moved"
    change = np.where(statuses == "moved", decision.change, 0)
    return PairChange(change, decision.covariance, sigmas[:NAMED], tuple(statuses[:NAMED]))


def _rotation(likelihood: Likelihood, pair: Pair, freedom: Freedom) -> Departure:
    rotation = likelihood.posterior(np.diag(freedom.knocked))[0][ROTATION] * freedom.knocked[ROTATION]
    knock = float(np.linalg.norm(np.delete(rotation, pair.weak_axis)))
    limits = np.hypot(max(OBSERVED_ROTATION, _SHARE_OF_KNOCK * knock), freedom.sound[ROTATION])
    sigmas, few_points = freedom.knocked[ROTATION], freedom.few_points
    directions = np.eye(SIZE)[:, ROTATION]
    return Departure(
        ("rotation", "second"), directions, sigmas, limits, sigmas, certain=not few_points, nothing_to_hold=few_points
    )


def _other_departures(freedom: Freedom, to_scale: bool) -> list[Departure]:
    """The baseline's direction; and each kind of lens number, in the second camera and in both alike."""
    groups = {("baseline", "second"): BASELINE[None]}
    for kind, numbers in {"focal": FOCAL[:, None], "centre": CENTRE, "radial": RADIAL[:, None]}.items():
        groups |= {(kind, "second"): numbers[1:], (kind, "both"): numbers}
    departures = []
    for name, numbers in groups.items():
        if (freedom.knocked[numbers] > freedom.sound[numbers]).all():
            sigmas, movable = freedom.knocked[numbers[0]], to_scale or name[1] == "second"
            directions = np.eye(SIZE)[:, numbers].sum(axis=1)
            departures.append(Departure(name, directions, sigmas, movable * _OBSERVED_SHARE * sigmas, movable=movable))
    return departures


def _marked(indices: Ints) -> Bools:
    return np.isin(np.arange(SIZE), indices)
