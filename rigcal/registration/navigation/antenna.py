"""A GNSS antenna's positions against the reference's trajectory: its lever arm and time offset."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import Transform, skew
from rigcal.models.motion import Fixes
from rigcal.optim.gauss_markov import CORRELATION_TIME, ErrorStates, Level, NoiseModel
from rigcal.registration.navigation import hand_eye
from rigcal.registration.navigation.clock_search import search_time_offset
from rigcal.registration.navigation.hand_eye import align_vectors, comparison_spans
from rigcal.registration.navigation.mounting import Agreement, Mounting, MountingPrior, Refusal, Start
from rigcal.registration.navigation.paths import Reference, Signal, rotated, sweep_of
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, TIME, MotionTerm, solve_motion
from rigcal.registration.navigation.units import spans_of, wrong_lengths
from rigcal.registration.problem.nuisances import ODOMETRY_SCALE

_SCALE = 7
# The start's rotation between the two worlds is good to about this.
_WORLD_SIGMA = np.radians(10)
# The odometry's world turns away from the true one over this many seconds.
_DRIFT_SECONDS = 200.0
_VELOCITY_UNIT = 1.0

_LEVELS = {
    "level position": Level(0.05),
    "height": Level(0.1),
    CORRELATION_TIME: Level(10.0, spread=0.15),
    "position jitter": Level(0.01),
    "world drift": Level(np.radians(0.2), spread=1.0),
    "translation drift": Level(0.003),
}


def fit_antenna(reference: Reference, fixes: Fixes, prior: MountingPrior) -> Mounting | Refusal:
    """An antenna has no attitude, so its frame keeps the guess's, or else the reference's."""
    ours, theirs = reference.path.positions, Signal(fixes.times - reference.epoch, fixes.positions - fixes.positions[0])
    if refusal := wrong_lengths(ours.speeds(*spans_of(ours)), theirs.speeds(*spans_of(theirs))):
        return refusal
    offset = search_time_offset((ours, ours.speeds), (theirs, theirs.speeds))
    if offset is None:
        return hand_eye.APART
    knots = reference.knots(theirs, offset)
    if refusal := hand_eye.refusal_of_overlap(reference, knots, theirs, offset):
        return refusal
    starts, ends = comparison_spans(reference, knots, theirs, offset)
    if len(starts) < 2:
        return hand_eye.PARKED
    unit = _VELOCITY_UNIT * (ends - starts)[:, None]
    steps = (ours(ends) - ours(starts)) / unit, (theirs(ends - offset) - theirs(starts - offset)) / unit
    worlds = align_vectors(steps[0][:, None], steps[1][:, None], np.eye(3))
    if worlds.misfit >= 1:
        return hand_eye.UNLIKE

    start = Start(worlds.rotation, np.zeros(3), offset)
    unknowns = start.unknowns(reference, prior, [ODOMETRY_SCALE])
    # Here the rotation is that between the two worlds, of which the guess says nothing.
    unknowns.prior[ROTATION], unknowns.sigmas[ROTATION] = 0, _WORLD_SIGMA
    term = AntennaTerm(reference, theirs, knots, start)
    solution = solve_motion(term, replace(unknowns, groups=unknowns.groups[1:]))
    mounting = start.mounting("gnss", reference, solution)
    covariance = mounting.covariance.copy()
    covariance[ROTATION] = covariance[:, ROTATION] = 0
    pose = Transform.from_parts(prior.pose.rotation if prior.pose else np.eye(3), mounting.pose.translation)
    return replace(
        mounting, pose=pose, covariance=covariance, agreements=term.agreements(solution.residuals, solution.used)
    )


class AntennaTerm(MotionTerm):
    """The antenna's step between neighbouring knots, along the vehicle's axes.

        r = (1 + s) Q' W dq - u - (exp(a) - I) l

    dq is the change of its position between the knots less its time offset, and W the rotation from its world to the
    reference's. Q, a and u are the reference's attitude and step, l is the lever arm and s the odometry's scale error.
    """

    def __init__(self, reference: Reference, antenna: Signal, knots: Floats, start: Start) -> None:
        self._antenna, self._knots, self._start = antenna, knots, start
        starts, ends, offset = knots[:-1], knots[1:], start.time_offset
        self.times = (starts + ends) / 2
        self.usable = reference.path.positions.covers(starts, ends) & reference.is_moving(self.times)
        self.usable &= antenna.covers(starts - offset, ends - offset)
        steps = reference.path.steps(starts, ends)
        self._translations, self._sweeps = steps[:, 3:], sweep_of(steps[:, :3])
        self._from_world = reference.path.rotations(starts).transpose(0, 2, 1)
        # With no second gyro to ask, the turning about each step stands in for that within it.
        durations, first, last = ends - starts, *reference.path.positions.times[[0, -1]]
        around = reference.path.steps(np.maximum(starts - durations / 2, first), np.minimum(ends + durations / 2, last))
        self._sweeps_around = sweep_of(around[:, :3] / 2)

    def residuals(self, values: Floats) -> Floats:
        moves = np.diff(self._antenna(self._knots - values[TIME]), axis=0) @ self._start.rotation_at(values).T
        return (1 + values[_SCALE]) * rotated(self._from_world, moves) - self._expected(values)

    def instruments(self, values: Floats, jacobian: Floats, used: Bools) -> Floats:
        expected, durations = self._expected(values), np.diff(self._knots)[:, None]
        velocities = rotated(self._from_world.transpose(0, 2, 1), expected) / durations
        jacobian[:, :, ROTATION] = -skew(expected) @ self._from_world
        jacobian[:, :, LEVER_ARM] = -self._sweeps_around
        jacobian[:, :, TIME] = -durations * rotated(self._from_world, self.rate_of_change(velocities, used))
        jacobian[:, :, _SCALE] = expected
        return jacobian

    def noise(self, values: Floats) -> NoiseModel:
        position = np.stack([-self._from_world, self._from_world], axis=1)
        drift = np.stack([skew(self._translations) @ self._from_world / 2] * 2, axis=1)
        states = [
            ErrorStates(["level position", "level position", "height"], position),
            ErrorStates(3 * ["position jitter"], position, correlation_time=0),
            ErrorStates(3 * ["world drift"], drift, correlation_time=_DRIFT_SECONDS),
        ]
        scales = np.repeat(np.sqrt(np.diff(self._knots))[:, None], 3, axis=1)
        return NoiseModel(self._knots, 3 * ["translation drift"], scales, states, _LEVELS)

    def agreements(self, residuals: Floats, used: Bools) -> list[Agreement]:
        durations = np.where(used.all(axis=1), np.diff(self._knots), np.nan)
        return [Agreement("speed (m/s)", self.times, self._translations[:, 0] / durations, residuals[:, 0] / durations)]

    def _expected(self, values: Floats) -> Floats:
        return self._translations + self._sweeps @ values[LEVER_ARM]
