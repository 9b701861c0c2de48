"""An INS, or any source of poses, against the reference's trajectory: hand-eye calibration with a time offset.

The residual is A X = X B for short steps (Tsai and Lenz, IEEE Transactions on Robotics and Automation 5, 1989).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import skew
from rigcal.optim.gauss_markov import CORRELATION_TIME, ErrorStates, Level, NoiseModel
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.registration.navigation.mounting import Agreement, Mounting, MountingPrior, Refusal
from rigcal.registration.navigation.north import FREE_SIGMA, North, turned_back
from rigcal.registration.navigation.paths import Reference, sweep_of
from rigcal.registration.navigation.pose_start import PoseStart, start_of_poses
from rigcal.registration.navigation.solver import (
    LEVER_ARM,
    ROTATION,
    TIME,
    MotionSolution,
    MotionTerm,
    Unknowns,
    solve_motion,
    with_other_priors,
)
from rigcal.registration.problem.nuisances import INS_ATTITUDE, INS_ATTITUDE_TIME, ODOMETRY_CURL, ODOMETRY_SCALE

_YAW = ROTATION.stop - 1
# The sensor's own unknowns, after the shared ones.
_SCALE = 7
_CURL = slice(8, 11)
_ATTITUDE_ERROR = slice(11, 14)
_NORTH = 14
# Keeps the prior of the attitude error finite, once a long drive has faded it.
MIN_ATTITUDE_SIGMA = np.radians(0.001)

_LEVELS = {
    "tilt": Level(np.radians(0.03)),
    "tilt in the body": Level(np.radians(0.03)),
    "heading": Level(np.radians(0.08)),
    "level position": Level(0.04),
    "height": Level(0.04),
    # A drive is too short to measure this well, and a long one only feigns the odometry's drift.
    CORRELATION_TIME: Level(10.0, spread=0.15),
    "attitude jitter": Level(np.radians(0.005)),
    "position jitter": Level(0.003),
    "tilt drift": Level(np.radians(0.005)),
    "heading drift": Level(np.radians(0.005)),
    "level drift": Level(0.003),
    "height drift": Level(0.003),
}


def fit_poses(
    reference: Reference, trajectory: Trajectory, prior: MountingPrior, convergences: Sequence[float] | None = None
) -> Mounting | Refusal:
    """``convergences`` is None unless the positions are on an unnamed map grid, and then holds its likely ones."""
    begun = start_of_poses(reference, trajectory, prior)
    if isinstance(begun, Refusal):
        return begun
    start, term = begun.start, PoseTerm(reference, begun)
    # An attitude error that outlasts the drive cannot be told from the mounting, nor its size from the residuals.
    fading = np.exp(-np.diff(begun.knots)[term.usable].sum() / INS_ATTITUDE_TIME)
    attitude = np.hypot(fading * INS_ATTITUDE, MIN_ATTITUDE_SIGMA + reference.attitude_sigma)

    def unknowns(angle: float, sigma: float) -> Unknowns:
        found = start.unknowns(reference, prior, [ODOMETRY_SCALE, *[ODOMETRY_CURL] * 3, *attitude, sigma])
        found.start[_NORTH] = found.prior[_NORTH] = angle
        return found

    first = (begun.north, FREE_SIGMA) if begun.north else (0, HELD_SIGMA)
    solution = solve_motion(term, unknowns(*first))
    freed = with_other_priors(term, unknowns(begun.north, FREE_SIGMA), solution)
    north = North(begun.up, float(freed.values[_NORTH]), float(np.sqrt(freed.covariance[_NORTH, _NORTH])))
    north = (north if freed.converged else replace(north, measured=0, sigma=FREE_SIGMA)).decided(convergences)
    if axes := north.axes_of_attitudes:
        reason = f"the attitudes' world is turned by {abs(np.degrees(north.angle)):.0f} deg from the positions'"
        advice = (
            f"If the positions are east, north and up, add `options: {{axes: {{position: enu, attitude: {axes}}}}}`."
        )
        return Refusal("north", reason, advice)
    if begun.north and north.basis != "measured":
        # The rough angle was chance, and the start rests on it.
        begun = begun.without_north()
        start, term = begun.start, PoseTerm(reference, begun)
    if begun.north or (north.angle, north.prior_sigma) != first:
        solution = solve_motion(term, unknowns(north.angle, north.prior_sigma))
    if north.prior_sigma > HELD_SIGMA:
        north = replace(north, angle=float(solution.values[_NORTH]))
    mounting, levels = start.mounting("ins", reference, _with_standing_heading_error(solution)), solution.levels
    figures = {
        "scale_percent": 100 * float(solution.values[_SCALE]),
        "lasting_heading_error_deg": float(np.degrees(levels["heading"])),
        "lasting_position_error_m": levels["level position"],
        "errors_last_s": levels[CORRELATION_TIME],
        "north_taken_deg": float(np.degrees(north.angle)),
        "north_measured_deg": float(np.degrees(north.measured)),
        "north_measured_sigma_deg": float(np.degrees(north.sigma)),
    }
    agreements = term.agreements(solution.residuals, solution.used)
    return replace(mounting, figures={**mounting.figures, **figures}, agreements=agreements, north=north)


def _with_standing_heading_error(solution: MotionSolution) -> MotionSolution:
    """Gravity holds an INS's tilt, but nothing holds its heading, so a part of that error need not average out.

    No drive can measure that part. It is taken to be as large as the part that comes and goes.
    """
    covariance = solution.covariance.copy()
    covariance[_YAW, _YAW] += solution.levels["heading"] ** 2
    return replace(solution, covariance=covariance)


class PoseTerm(MotionTerm):
    """The two sensors' steps between neighbouring knots, along the vehicle's axes.

        r = (R b - a - c |u|,  (1 + s) R exp(-n k) v - u - (exp(a) - I) l)

    a and u are the reference's rotation vector and translation, and b and v the sensor's, between the same instants
    less its time offset. R and l are its rotation and lever arm; s and c are the odometry's scale error and curl.
    n is the angle between the north of its attitudes and that of its positions, and k is up along its own axes.
    """

    def __init__(self, reference: Reference, begun: PoseStart) -> None:
        sensor, knots, start = begun.path, begun.knots, begun.start
        self._sensor, self._knots, self._start, self._up = sensor, knots, start, begun.up
        starts, ends, offset = knots[:-1], knots[1:], start.time_offset
        self.times = (starts + ends) / 2
        self.usable = reference.path.positions.covers(starts, ends) & reference.is_moving(self.times)
        self.usable &= sensor.positions.covers(starts - offset, ends - offset)
        self._steps = reference.path.steps(starts, ends)
        self._sweeps = sweep_of(self._steps[:, :3])
        self._from_world = reference.path.rotations(starts).transpose(0, 2, 1)
        self._cached: tuple[float, Floats, Floats] = np.nan, self._steps, self._steps

    def residuals(self, values: Floats) -> Floats:
        residuals = self._sensor_steps(values) - self._steps
        residuals[:, :3] -= np.outer(np.linalg.norm(self._steps[:, 3:], axis=1), values[_CURL])
        residuals[:, 3:] -= self._sweeps @ values[LEVER_ARM]
        return residuals

    def instruments(self, values: Floats, jacobian: Floats, used: Bools) -> Floats:
        translations = self._steps[:, 3:] + self._sweeps @ values[LEVER_ARM]
        by_rotation = -np.concatenate([skew(self._steps[:, :3]), skew(translations)], axis=1)
        jacobian[:, :, ROTATION] = jacobian[:, :, _ATTITUDE_ERROR] = by_rotation
        jacobian[:, 3:, LEVER_ARM] = -sweep_of(self._sensor_steps(values)[:, :3])
        jacobian[:, 3:, _SCALE] = translations
        jacobian[:, 3:, _NORTH] = np.cross(translations, self._from_world[:, :, 2])
        durations = np.diff(self._knots)[:, None]
        rates = np.hstack([self._steps[:, :3], translations]) / durations
        jacobian[:, :, TIME] = -durations * self.rate_of_change(rates, used)
        return jacobian

    def noise(self, values: Floats) -> NoiseModel:
        """An error (e, p) of the attitude and position in the world adds Q' de to a step's rotation, and
        Q' dp + u x Q' e to its translation. Q is the attitude at the step's start, and d the change over it.
        """
        effect = np.zeros((len(self.times), 2, 6, 6))
        effect[:, 1, :3, :3] = effect[:, 1, 3:, 3:] = self._from_world
        effect[:, 0] = -effect[:, 1]
        effect[:, 0, 3:, :3] = skew(self._steps[:, 3:]) @ self._from_world
        correlated = ErrorStates(["tilt", "tilt", "heading", "level position", "level position", "height"], effect)
        # An accelerometer's bias tilts the attitude about the vehicle's own axes, however that turns.
        in_body = np.zeros((len(self.times), 2, 6, 2))
        in_body[:, 1, :2], in_body[:, 0, :3] = np.eye(2), -(self._sweeps + np.eye(3)).transpose(0, 2, 1)[:, :, :2]
        in_body[:, 0, 3:] = skew(self._steps[:, 3:])[:, :, :2]
        tilts = ErrorStates(2 * ["tilt in the body"], in_body)
        jitter = ErrorStates(3 * ["attitude jitter"] + 3 * ["position jitter"], effect, correlation_time=0)
        scales = np.repeat(np.sqrt(np.diff(self._knots))[:, None], 6, axis=1)
        drift = ["tilt drift", "tilt drift", "heading drift", "level drift", "level drift", "height drift"]
        return NoiseModel(self._knots, drift, scales, [correlated, tilts, jitter], _LEVELS)

    def agreements(self, residuals: Floats, used: Bools) -> list[Agreement]:
        durations = np.where(used.all(axis=1), np.diff(self._knots), np.nan)[:, None]
        ours, differences = self._steps / durations, residuals / durations
        return [
            Agreement("rate of turn (deg/s)", self.times, np.degrees(ours[:, 2]), np.degrees(differences[:, 2])),
            Agreement("speed (m/s)", self.times, ours[:, 3], differences[:, 3]),
        ]

    def _sensor_steps(self, values: Floats) -> Floats:
        if values[TIME] != self._cached[0]:
            stamps = self._knots - values[TIME]
            ups: Floats = self._up @ self._sensor.rotations(stamps[:-1])
            self._cached = values[TIME], self._sensor.steps(stamps[:-1], stamps[1:]), ups
        rotation = Rotation.from_rotvec(values[_ATTITUDE_ERROR]).as_matrix() @ self._start.rotation_at(values)
        _, steps, ups = self._cached
        translations = turned_back(steps[:, 3:], ups, values[_NORTH])
        return np.hstack([steps[:, :3] @ rotation.T, (1 + values[_SCALE]) * translations @ rotation.T])
