"""An INS, or any source of poses, against the reference's trajectory: hand-eye calibration with a time offset.

The residual is A X = X B for short steps (Tsai and Lenz, IEEE Transactions on Robotics and Automation 5, 1989).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import skew
from rigcal.optim.gauss_markov import CORRELATION_TIME, ErrorStates, Level, NoiseModel
from rigcal.registration.navigation import hand_eye
from rigcal.registration.navigation.clock_search import search_time_offset
from rigcal.registration.navigation.hand_eye import VectorFit, align_vectors, comparison_spans
from rigcal.registration.navigation.mounting import Agreement, Mounting, MountingPrior, Refusal, Start
from rigcal.registration.navigation.paths import RATE_UNIT, Path, Reference, sweep_of, vehicle_axes
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, TIME, MotionSolution, MotionTerm, solve_motion
from rigcal.registration.navigation.units import spans_of, wrong_angles, wrong_lengths
from rigcal.registration.problem.nuisances import INS_ATTITUDE, INS_ATTITUDE_TIME, ODOMETRY_CURL, ODOMETRY_SCALE

_YAW = ROTATION.stop - 1
# The sensor's own unknowns, after the shared ones.
_SCALE = 7
_CURL = slice(8, 11)
_ATTITUDE_ERROR = slice(11, 14)
# Keeps the prior of the attitude error finite, once a long drive has faded it.
MIN_ATTITUDE_SIGMA = np.radians(0.001)
# Two sensors of one vehicle agree to within this many m/s, before the lever arm is known.
_VELOCITY_UNIT = 1.0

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
# Ways in which a world's axes are made left-handed, while the attitudes keep the right-handed ones.
_WORLD_MIRRORS = (np.diag([1.0, -1, 1]), np.diag([-1.0, 1, 1]), np.eye(3)[[1, 0, 2]])


def fit_poses(reference: Reference, trajectory: Trajectory, prior: MountingPrior) -> Mounting | Refusal:
    ours, theirs = reference.path, Path(trajectory, reference.epoch)
    features = [path.speed_and_turning(*spans_of(path.positions)) for path in (ours, theirs)]
    refusal = wrong_lengths(features[0][:, 0], features[1][:, 0])
    if refusal := refusal or wrong_angles(features[0][:, 1], features[1][:, 1], "angles"):
        return refusal
    offset = search_time_offset((ours.positions, ours.speed_and_turning), (theirs.positions, theirs.speed_and_turning))
    if offset is None:
        return hand_eye.APART
    knots = reference.knots(theirs.positions, offset)
    if refusal := hand_eye.refusal_of_overlap(reference, knots, theirs.positions, offset):
        return refusal
    rotation = _first_rotation(reference, trajectory, theirs, knots, offset, prior)
    if isinstance(rotation, Refusal):
        return rotation

    start = Start(rotation, np.zeros(3), offset)
    term = PoseTerm(reference, theirs, knots, start)
    # An attitude error that outlasts the drive cannot be told from the mounting, nor its size from the residuals.
    fading = np.exp(-np.diff(knots)[term.usable].sum() / INS_ATTITUDE_TIME)
    attitude = np.hypot(fading * INS_ATTITUDE, MIN_ATTITUDE_SIGMA + reference.attitude_sigma)
    nuisances = [ODOMETRY_SCALE, *[ODOMETRY_CURL] * 3, *attitude]
    solution = solve_motion(term, start.unknowns(reference, prior, nuisances))
    mounting, levels = start.mounting("ins", reference, _with_standing_heading_error(solution)), solution.levels
    figures = {
        "scale_percent": 100 * float(solution.values[_SCALE]),
        "lasting_heading_error_deg": float(np.degrees(levels["heading"])),
        "lasting_position_error_m": levels["level position"],
        "errors_last_s": levels[CORRELATION_TIME],
    }
    agreements = term.agreements(solution.residuals, solution.used)
    return replace(mounting, figures={**mounting.figures, **figures}, agreements=agreements)


def _with_standing_heading_error(solution: MotionSolution) -> MotionSolution:
    """Gravity holds an INS's tilt, but nothing holds its heading, so a part of that error need not average out.

    No drive can measure that part. It is taken to be as large as the part that comes and goes.
    """
    covariance = solution.covariance.copy()
    covariance[_YAW, _YAW] += solution.levels["heading"] ** 2
    return replace(solution, covariance=covariance)


def _first_rotation(
    reference: Reference, trajectory: Trajectory, theirs: Path, knots: Floats, offset: float, prior: MountingPrior
) -> Floats | Refusal:
    starts, ends = comparison_spans(reference, knots, theirs.positions, offset)
    if len(starts) < 2:
        return hand_eye.PARKED
    units = (ends - starts)[:, None, None] * np.array([RATE_UNIT, _VELOCITY_UNIT])[:, None]
    ours = reference.path.steps(starts, ends).reshape(-1, 2, 3) / units
    # Straight driving leaves the roll free. With no guess, the sensor is then taken to be upright.
    upright = reference.axes.T @ prior.pose.rotation if prior.pose else vehicle_axes(theirs, None).T

    def fit(path: Path, handedness: int = 1) -> VectorFit:
        steps = path.steps(starts - offset, ends - offset).reshape(-1, 2, 3) / units
        return align_vectors(ours, steps * np.array([[1], [handedness]]), upright)

    def mirror_of(mirror: Floats) -> Path:
        return Path(replace(trajectory, positions=trajectory.positions @ mirror), reference.epoch)

    plain = fit(theirs)
    # In a mirror, rotation vectors change sign against translations. Only the body's pitching and rolling show it.
    if np.ptp(starts) > hand_eye.MIN_MIRROR_SECONDS:
        flipped = fit(theirs, -1)
        if flipped.misfit < 1 and flipped.cost < plain.cost - hand_eye.CLEAR_GAIN:
            return hand_eye.mirrored("poses")
    if plain.misfit < 1:
        return plain.rotation
    is_mirror = any(fit(mirror_of(mirror)).misfit < 1 for mirror in _WORLD_MIRRORS)
    return hand_eye.mirrored("positions") if is_mirror else hand_eye.UNLIKE


class PoseTerm(MotionTerm):
    """The two sensors' steps between neighbouring knots, along the vehicle's axes.

        r = (R b - a - c |u|,  (1 + s) R v - u - (exp(a) - I) l)

    a and u are the reference's rotation vector and translation, and b and v the sensor's, between the same instants
    less its time offset. R and l are its rotation and lever arm; s and c are the odometry's scale error and curl.
    """

    def __init__(self, reference: Reference, sensor: Path, knots: Floats, start: Start) -> None:
        self._sensor, self._knots, self._start = sensor, knots, start
        starts, ends, offset = knots[:-1], knots[1:], start.time_offset
        self.times = (starts + ends) / 2
        self.usable = reference.path.positions.covers(starts, ends) & reference.is_moving(self.times)
        self.usable &= sensor.positions.covers(starts - offset, ends - offset)
        self._steps = reference.path.steps(starts, ends)
        self._sweeps = sweep_of(self._steps[:, :3])
        self._from_world = reference.path.rotations(starts).transpose(0, 2, 1)
        self._cached: tuple[float, Floats] = np.nan, self._steps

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
            self._cached = values[TIME], self._sensor.steps(stamps[:-1], stamps[1:])
        rotation = Rotation.from_rotvec(values[_ATTITUDE_ERROR]).as_matrix() @ self._start.rotation_at(values)
        steps = self._cached[1]
        return np.hstack([steps[:, :3] @ rotation.T, (1 + values[_SCALE]) * steps[:, 3:] @ rotation.T])
