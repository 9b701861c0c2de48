"""The problem's solution: a calibration with its joint covariance, and what the recording said of each sensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.registration.estimate import Estimate
from rigcal.registration.problem.challenge import Challenge, challenge, left_out
from rigcal.registration.problem.decisions import Decision, Measured
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.rig_problem import RigProblem
from rigcal.registration.problem.sensors import EXTRINSIC_GROUPS, FOCAL_LENGTH, GROSS, LENS_GROUPS, ROTATION, Sensor
from rigcal.registration.problem.unknowns import LENS, POSE, lens_of, with_lens

# A sound calibration is averaged with the recording if that leaves under this share of its variance in some direction.
_WORTH_FUSING = 0.7
# Twice the data leaves 0.71 of a sigma that is all noise.
_WORTH_MORE_DATA = 0.85
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class SensorResult:
    """By group, what the recording ``measured``, the ``change`` that was made, and the ``sigmas`` that are left.

    A correction that matters, and that failed on the parts left out, is ``rejected``. ``lenses`` are a camera as it was
    given, and as it fits best. ``stated`` names the groups whose uncertainty the calibration states.
    """

    sensor: Sensor
    measured: Mapping[str, Measured]
    change: Mapping[str, Floats]
    sigmas: Mapping[str, Floats]
    challenge: Challenge
    stated: frozenset[str]
    lenses: tuple[Camera, Camera] | None
    rejected: bool = False

    @property
    def moved(self) -> bool:
        return any(change.any() for change in self.change.values())

    @property
    def has_wrong_lens(self) -> bool:
        is_off = any(self.measured[group].found for group in LENS_GROUPS if group in self.measured)
        return is_off and not self.sensor.refines_lens

    @property
    def is_credible(self) -> bool:
        """Whether the evidence is sound enough to accuse the calibration, or to clear it."""
        return not (self.challenge.is_one_place or self.challenge.veto or self.rejected)

    @property
    def mends_a_knock(self) -> bool:
        """Whether a calibration was turned by an angle that matters. That is a gain, whatever else stays untested."""
        is_turned = np.linalg.norm(self.change.get(ROTATION, 0)) > self.sensor.resolution.matters.rotation
        return bool(is_turned) and self.sensor.source == "calibration"

    @property
    def is_conclusive(self) -> bool:
        """Whether the recording can vouch for the pose that it leaves."""
        if self.challenge.left_out is None:
            return self.is_credible
        is_tested = self.challenge.blind_to.keys() <= self.stated or self.mends_a_knock
        return self.is_credible and not self.has_wrong_lens and is_tested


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
    """A calibration changes only where the correction survives the challenge.

    With ``fuse``, one that is sound and states its covariance is also averaged with a recording that adds to it.
    """
    problem = RigProblem(known, sensors, evidence)
    decision = problem.decided(_worth_fusing(problem) if fuse else ())
    results = {name: _result(problem, decision, name) for name in sensors}
    if failed := [name for name, result in results.items() if _must_stay(result)]:
        frozen = {name: replace(sensors[name], is_frozen=True) for name in failed}
        problem = RigProblem(known, {**sensors, **frozen}, evidence)
        decision, tried = problem.decided(), results
        results = {name: _result(problem, decision, name) for name in sensors}
        for name in failed:
            results[name] = replace(results[name], challenge=tried[name].challenge, rejected=_is_rejected(tried[name]))
    changed = bool(decision.change.any()) or any(sensor.source != "calibration" for sensor in sensors.values())
    estimate = problem.estimate(decision.change, decision.covariance) if changed else known
    knock = decision.measured.get((ROTATION, problem.reference))
    return Posterior(estimate, changed, problem.reference, results, bool(knock and knock.found))


def would_gain(known: Estimate, sensors: Mapping[str, Sensor], evidence: Sequence[Evidence]) -> bool:
    """Whether as much evidence again would narrow any number by much. What nuisances leave does not average away."""
    now, then = (RigProblem(known, sensors, [*evidence] * times).decided().measured for times in (1, 2))
    return any((then[name].sigmas < _WORTH_MORE_DATA * now[name].sigmas).any() for name in now if name[0] in GROSS)


def _is_worse_left_out(result: SensorResult) -> bool:
    return result.moved and result.challenge.left_out is not None and not result.challenge.left_out.is_better


def _must_stay(result: SensorResult) -> bool:
    is_correction = result.sensor.source == "calibration" and result.moved
    return is_correction and (not result.is_conclusive or _is_worse_left_out(result))


def _is_rejected(result: SensorResult) -> bool:
    limits = result.sensor.resolution.matters
    matters = any(np.linalg.norm(result.change.get(group, 0)) > limits.of(group) for group in EXTRINSIC_GROUPS)
    return matters and _is_worse_left_out(result) and not result.has_wrong_lens


def _worth_fusing(problem: RigProblem) -> list[str]:
    stated = [name for name in problem.sensors if (POSE, name) in problem.stated]
    if not stated:
        return []
    decision, worthwhile = problem.decided(stated), []
    for name in stated:
        columns = np.flatnonzero(problem.marked(problem.fusable(name)) & (np.diag(problem.given.covariance) > 0))
        before, after = (one[np.ix_(columns, columns)] for one in (problem.given.covariance, decision.covariance))
        trial = left_out(problem, decision.change, name)
        if eigh(after, before, eigvals_only=True)[0] < _WORTH_FUSING and (trial is None or trial.is_better):
            worthwhile.append(name)
    return worthwhile


def _result(problem: RigProblem, decision: Decision, name: str) -> SensorResult:
    departures = {one.name[0]: one for one in problem.departures if one.name[1] == name}
    measured, changes, sigmas = {}, {}, {}
    # A lens's groups share its parameters, so they are read off together.
    reads = np.linalg.pinv(np.hstack([one.directions for one in departures.values()]))
    ends = np.cumsum([len(one.sigmas) for one in departures.values()])
    for (group, departure), read in zip(departures.items(), np.split(reads, ends[:-1]), strict=True):
        change = read @ decision.change
        changes[group] = np.where(np.abs(change) > _ROUNDING * departure.sigmas, change, 0)
        sigmas[group] = np.sqrt(np.abs(np.diag(read @ decision.covariance @ read.T)))
        measured[group] = decision.measured[departure.name].with_moved(changes[group] != 0)
    if (knock := decision.measured.get((ROTATION, problem.reference))) and knock.found:
        measured[ROTATION] = knock
    lenses = None
    freed = [group for group in LENS_GROUPS if group in measured and (group == FOCAL_LENGTH or measured[group].found)]
    if steps := [departures[group].directions @ measured[group].value for group in freed]:
        given = problem.known.cameras[name]
        step = np.sum(steps, axis=0)[problem.layout.columns[LENS, name]]
        lenses = given, with_lens(given, lens_of(given).parameters + step)
    stated = frozenset(group for group, departure in departures.items() if departure.doubt is None)
    tested = challenge(problem, decision, name)
    return SensorResult(problem.sensors[name], measured, changes, sigmas, tested, stated, lenses)
