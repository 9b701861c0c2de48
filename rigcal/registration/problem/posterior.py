"""The problem's solution: a calibration with its joint covariance, and what the recording said of each sensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from rigcal.arrays import Bools, Floats
from rigcal.registration.estimate import Estimate
from rigcal.registration.problem.decisions import Decision, Measured
from rigcal.registration.problem.evidence import Evidence, Parts
from rigcal.registration.problem.rig_problem import RigProblem
from rigcal.registration.problem.sensors import ROTATION, Sensor
from rigcal.registration.problem.unknowns import POSE

MIN_PARTS = 2
# A correction must be better on this share of the parts, each left out in turn.
MIN_BETTER_SHARE = 0.6
# A sound calibration is averaged with the recording if that leaves under this share of its variance in some direction.
_WORTH_FUSING = 0.7


@dataclass(frozen=True)
class LeftOut:
    """On how many of the recording's ``parts`` a correction that was fitted without that part is better than none."""

    parts: int
    better_on: int
    gain: float

    @property
    def is_better(self) -> bool:
        return self.parts >= MIN_PARTS and self.gain > 0 and self.better_on >= MIN_BETTER_SHARE * self.parts


@dataclass(frozen=True, eq=False)
class SensorResult:
    """By group, what the recording ``measured``, the ``change`` that was made, and the ``sigmas`` that are left.

    ``left_out`` is None for data that has no parts. A correction that failed there is ``rejected``.
    """

    sensor: Sensor
    measured: Mapping[str, Measured]
    change: Mapping[str, Floats]
    sigmas: Mapping[str, Floats]
    left_out: LeftOut | None
    rejected: bool = False

    @property
    def moved(self) -> bool:
        return any(change.any() for change in self.change.values())

    @property
    def is_conclusive(self) -> bool:
        """Whether the recording could tell, one way or the other."""
        if self.left_out is None:
            return True
        is_observed = (self.measured[ROTATION].sigmas < self.sensor.resolution.observed.rotation).all()
        return bool(is_observed and self.left_out.parts >= MIN_PARTS and not self.rejected)


@dataclass(frozen=True, eq=False)
class Posterior:
    """``estimate`` is what was known, itself, if nothing ``changed``. The sensors' poses are against ``reference``."""

    estimate: Estimate
    changed: bool
    reference: str
    sensors: Mapping[str, SensorResult]
    # Whether all sensors were turned alike, which is the reference's doing.
    reference_moved: bool = False


def solve_posterior(
    known: Estimate, sensors: Mapping[str, Sensor], evidence: Sequence[Evidence], *, fuse: bool = False
) -> Posterior:
    """A calibration changes only where that is better on data left out.

    With ``fuse``, one that is sound and states its covariance is also averaged with a recording that adds to it.
    """
    problem = RigProblem(known, sensors, evidence)
    decision = problem.decided(_worth_fusing(problem) if fuse else ())
    tried = {name: _result(problem, decision, name) for name in sensors}
    failed = [
        name
        for name, result in tried.items()
        if result.sensor.source == "calibration" and result.moved and result.left_out and not result.left_out.is_better
    ]
    results = tried
    if failed:
        frozen = {name: replace(sensors[name], is_frozen=True) for name in failed}
        problem = RigProblem(known, {**sensors, **frozen}, evidence)
        decision = problem.decided()
        results = {name: _result(problem, decision, name) for name in sensors}
        results |= {name: replace(results[name], left_out=tried[name].left_out, rejected=True) for name in failed}
    changed = bool(decision.change.any()) or any(sensor.source != "calibration" for sensor in sensors.values())
    estimate = problem.estimate(decision.change, decision.covariance) if changed else known
    knock = decision.measured.get((ROTATION, problem.reference))
    return Posterior(estimate, changed, problem.reference, results, bool(knock and knock.found))


def _worth_fusing(problem: RigProblem) -> list[str]:
    stated = [name for name in problem.sensors if (POSE, name) in problem.stated]
    if not stated:
        return []
    decision, worthwhile = problem.decided(stated), []
    for name in stated:
        columns = np.flatnonzero(problem.marked(problem.fusable(name)) & (np.diag(problem.given.covariance) > 0))
        before, after = (one[np.ix_(columns, columns)] for one in (problem.given.covariance, decision.covariance))
        left_out = _left_out(problem, decision.change, name)
        if eigh(after, before, eigvals_only=True)[0] < _WORTH_FUSING and (left_out is None or left_out.is_better):
            worthwhile.append(name)
    return worthwhile


def _result(problem: RigProblem, decision: Decision, name: str) -> SensorResult:
    measured, changes, sigmas = {}, {}, {}
    for departure in problem.departures:
        group, owner = departure.name
        if owner == name:
            read = np.linalg.pinv(departure.directions)
            changes[group] = read @ decision.change
            sigmas[group] = np.sqrt(np.abs(np.diag(read @ decision.covariance @ read.T)))
            measured[group] = decision.measured[departure.name].with_moved(changes[group] != 0)
    if (knock := decision.measured.get((ROTATION, problem.reference))) and knock.found:
        measured[ROTATION] = knock
    return SensorResult(problem.sensors[name], measured, changes, sigmas, _left_out(problem, decision.change, name))


def _left_out(problem: RigProblem, change: Floats, name: str) -> LeftOut | None:
    parts, pose = problem.parts, problem.layout.columns[POSE, name]
    if parts is None or not (seen := parts.information[:, pose, pose].any(axis=1)).any():
        return None
    moved = problem.marked([key for key in problem.layout.columns if key[1] == name]) & (change != 0)
    gains = _left_out_gains(parts, change, moved)[seen]
    return LeftOut(len(gains), int(np.sum(gains > 0)), float(gains.sum()))


def _left_out_gains(parts: Parts, change: Floats, moved: Bools) -> Floats:
    """For each part: how much lower its cost is, under the ``moved`` numbers as the other parts give them."""
    on_moved = parts.in_terms_of(np.eye(len(change))[:, moved], change)
    # The change is at most as large again without a part, which holds what only that part shows.
    prior_information = np.diag(1 / np.maximum(change[moved] ** 2, np.finfo(float).eps))
    without_each = on_moved.left_out_steps(prior_information) - on_moved.solution(prior_information)
    unchanged = np.broadcast_to(-change[moved], without_each.shape)
    return on_moved.costs(unchanged) - on_moved.costs(without_each)
