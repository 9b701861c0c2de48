"""An IMU's rates and specific forces against the reference's trajectory.

The samples are integrated between the reference's poses, as in preintegration (Lupton and Sukkarieh, IEEE Transactions
on Robotics 28, 2012), and three poses in a row eliminate the velocity.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import skew
from rigcal.models.motion import STANDARD_GRAVITY, ImuSamples
from rigcal.optim.gauss_markov import ErrorStates, Level, NoiseModel
from rigcal.registration.navigation import hand_eye
from rigcal.registration.navigation.clock_search import search_time_offset
from rigcal.registration.navigation.hand_eye import align_vectors, comparison_spans
from rigcal.registration.navigation.mounting import Agreement, Mounting, MountingPrior, Refusal, Start
from rigcal.registration.navigation.paths import RATE_UNIT, Reference, Signal, rotated, sweep_of
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, TIME, MotionTerm, solve_motion
from rigcal.registration.navigation.units import spans_of, wrong_angles, wrong_forces
from rigcal.registration.problem.nuisances import ACCELEROMETER_BIAS, GYRO_BIAS, IMU_AXES, IMU_SCALE

# The sensor's own unknowns, after the shared ones.
_GYRO_BIAS = slice(7, 10)
_FORCE_BIAS = slice(10, 13)
_WORLD_TILT = slice(13, 15)
_GYRO_SCALE = 15
_FORCE_SCALE = 16
_AXES_ERROR = slice(17, 20)
# The odometry's world is level to about this.
_WORLD_TILT_SIGMA = np.radians(5)
_PRIOR_SIGMAS = [*[GYRO_BIAS] * 3, *[ACCELEROMETER_BIAS] * 3, *[_WORLD_TILT_SIGMA] * 2, IMU_SCALE, IMU_SCALE]
# The biases wander over this many seconds.
_BIAS_SECONDS = 100.0
# The specific force is averaged over this many parts of each step, each with its own attitude.
_PARTS = 4
# A reference and an IMU of one vehicle agree to within this many m/s2, before the lever arm and the biases are known.
_FORCE_UNIT = 1.0

_LEVELS = {
    "gyro noise": Level(np.radians(0.01)),
    "force noise": Level(0.003),
    "gyro bias": Level(np.radians(0.01)),
    "force bias": Level(0.01),
    "attitude jitter": Level(np.radians(0.005)),
    "position jitter": Level(0.003),
}


class _Integrals:
    """The running integrals of an IMU's samples. Their differences are means that no vibration aliases."""

    def __init__(self, samples: ImuSamples, epoch: float) -> None:
        times = samples.times - epoch
        self.signal = Signal(
            times, cumulative_trapezoid(np.hstack([samples.rates, samples.forces]), times, axis=0, initial=0)
        )

    def means(self, starts: Floats, ends: Floats) -> Floats:
        return (self.signal(ends) - self.signal(starts)) / (ends - starts)[..., None]

    def turning(self, starts: Floats, ends: Floats) -> Floats:
        return np.linalg.norm(self.means(starts, ends)[:, :3], axis=1, keepdims=True) / RATE_UNIT


def fit_imu(reference: Reference, samples: ImuSamples, prior: MountingPrior) -> Mounting | Refusal:
    ours, imu = reference.path, _Integrals(samples, reference.epoch)
    rates = ours.turning(*spans_of(ours.positions)), imu.turning(*spans_of(imu.signal))
    if refusal := wrong_forces(samples) or wrong_angles(*rates, "rates"):
        return refusal
    offset = search_time_offset((ours.positions, ours.turning), (imu.signal, imu.turning))
    if offset is None:
        return hand_eye.APART
    knots = reference.knots(imu.signal, offset)
    if refusal := hand_eye.refusal_of_overlap(reference, knots, imu.signal, offset):
        return refusal
    first = _first_rotation(reference, imu, knots, offset, prior)
    if isinstance(first, Refusal):
        return first

    start = Start(first[0], np.zeros(3), offset)
    term = InertialTerm(reference, imu, knots, start, up=first[1])
    axes_sigma = np.hypot(IMU_AXES, reference.attitude_sigma)
    solution = solve_motion(term, start.unknowns(reference, prior, [*_PRIOR_SIGMAS, *[axes_sigma] * 3]))
    mounting, values = start.mounting("imu", reference, solution), solution.values
    sigmas = np.sqrt(np.diag(solution.covariance))
    figures = {
        "gyro_bias_deg_s": np.degrees(values[_GYRO_BIAS]).tolist(),
        "gyro_bias_sigma_deg_s": np.degrees(sigmas[_GYRO_BIAS]).tolist(),
        "accelerometer_bias_m_s2": values[_FORCE_BIAS].tolist(),
        "accelerometer_bias_sigma_m_s2": sigmas[_FORCE_BIAS].tolist(),
    }
    agreements = term.agreements(solution.residuals, solution.used)
    return replace(mounting, figures={**mounting.figures, **figures}, agreements=agreements)


def _first_rotation(
    reference: Reference, imu: _Integrals, knots: Floats, offset: float, prior: MountingPrior
) -> tuple[Floats, int] | Refusal:
    """vehicle_from_imu, and whether the reference's z is up (1) or down (-1)."""
    starts, ends = comparison_spans(reference, knots, imu.signal, offset)
    if len(starts) < 2:
        return hand_eye.PARKED
    path, middles, durations = reference.path, (starts + ends) / 2, (ends - starts)[:, None]
    rates = path.steps(starts, ends)[:, :3] / durations / RATE_UNIT
    accelerations = (path.positions(starts) - 2 * path.positions(middles) + path.positions(ends)) / (durations / 2) ** 2
    from_world = path.rotations(middles).transpose(0, 2, 1)
    measured = imu.means(starts - offset, ends - offset).reshape(-1, 2, 3) / np.array([[RATE_UNIT], [_FORCE_UNIT]])
    guess = reference.axes.T @ prior.pose.rotation if prior.pose else np.eye(3)
    fits = {}
    for up, rate_sign, force_sign in product((1, -1), repeat=3):
        forces = rotated(from_world, accelerations + np.array([0, 0, up * STANDARD_GRAVITY])) / _FORCE_UNIT
        signed = measured * np.array([[rate_sign], [force_sign]])
        fits[up, rate_sign, force_sign] = align_vectors(np.stack([rates, forces], axis=1), signed, guess)

    is_long = np.ptp(starts) > hand_eye.MIN_MIRROR_SECONDS
    up = -1 if is_long and fits[-1, 1, 1].cost < fits[1, 1, 1].cost - hand_eye.CLEAR_GAIN else 1
    plain, best = fits[up, 1, 1], min(fits.values(), key=lambda fit: fit.cost)
    if is_long and best.misfit < 1 and best.cost < plain.cost - hand_eye.CLEAR_GAIN:
        return hand_eye.mirrored("rates and accelerations")
    return (plain.rotation, up) if plain.misfit < 1 else hand_eye.UNLIKE


class InertialTerm(MotionTerm):
    """For each two steps in a row: the rotation over the first, and the acceleration over both.

        r = (R integral of (w - b_w) dt - a,  Q' (<Q(t) R (f - b_f)> - g - D2[p + Q l]))

    w and f are the IMU's rate and specific force, each with a scale error, and b their biases. R and l are its rotation
    and lever arm. Q, p and a are the reference's attitude, position and step. D2 is the second divided difference over
    three knots, and < > the mean with the triangular weight that equals it. g is gravity's reaction, of a free tilt.
    """

    def __init__(self, reference: Reference, imu: _Integrals, knots: Floats, start: Start, up: int) -> None:
        path, offset = reference.path, start.time_offset
        self._imu, self._knots, self._start, self._up = imu, knots, start, up
        self._durations = np.diff(knots)
        self.times = knots[1:-1]
        self.usable = path.positions.covers(knots[:-2], knots[2:])
        self.usable &= imu.signal.covers(knots[:-2] - offset, knots[2:] - offset)
        self._rotations = path.steps(knots[:-1], knots[1:])[:, :3]
        attitudes = path.rotations(knots)
        self._from_world = attitudes[1:-1].transpose(0, 2, 1)
        self._accelerations = rotated(self._from_world, self._second_difference(path.positions(knots)))
        self._by_lever_arm = self._from_world @ self._second_difference(attitudes)
        self._edges = knots[:-1, None] + self._durations[:, None] * np.linspace(0, 1, _PARTS + 1)
        middles = (self._edges[:, :-1] + self._edges[:, 1:]) / 2
        self._part_attitudes = path.rotations(middles.ravel()).reshape(-1, _PARTS, 3, 3)
        self._cached: tuple[float, Floats] = np.nan, np.zeros(0)

    def residuals(self, values: Floats) -> Floats:
        rotations, forces = self._measured(values)
        tilt = Rotation.from_rotvec([*values[_WORLD_TILT], 0])
        gravity = self._from_world @ tilt.apply([0, 0, self._up * STANDARD_GRAVITY])
        expected = self._accelerations + self._by_lever_arm @ values[LEVER_ARM] + gravity
        return np.hstack([(rotations - self._rotations)[:-1], forces - expected])

    def instruments(self, values: Floats, jacobian: Floats, used: Bools) -> Floats:
        rotations, forces = self._measured(values)
        before, after = self._durations[:-1, None, None], self._durations[1:, None, None]
        swing = 2 * (sweep_of(-rotations[:-1]) / before + sweep_of(rotations[1:]) / after) / (before + after)
        jacobian[:, 3:, LEVER_ARM] = -swing
        durations = self._durations[:-1, None]
        jacobian[:, :3, TIME] = -durations * self.rate_of_change(rotations[:-1] / durations, used)
        jacobian[:, 3:, TIME] = -self.rate_of_change(forces, used)
        jacobian[:, :, _AXES_ERROR] = jacobian[:, :, ROTATION]
        return jacobian

    def noise(self, values: Floats) -> NoiseModel:
        count, before, after = len(self.times), self._durations[:-1], self._durations[1:]
        weights = np.column_stack([1 / before, -1 / before - 1 / after, 1 / after]) * (2 / (before + after))[:, None]
        jitter = np.zeros((count, 3, 6, 6))
        jitter[:, 0, :3, :3], jitter[:, 1, :3, :3] = np.eye(3), -np.eye(3)
        jitter[:, :, 3:, 3:] = -weights[:, :, None, None] * self._from_world[:, None]
        jitter[:, :, 3:, :3] = weights[:, :, None, None] * skew(values[LEVER_ARM])
        biases = np.zeros((count, 3, 6, 6))
        biases[:, 1, :3, :3], biases[:, 1, 3:, 3:] = before[:, None, None] * np.eye(3), np.eye(3)
        states = [
            ErrorStates(3 * ["attitude jitter"] + 3 * ["position jitter"], jitter, correlation_time=0),
            ErrorStates(3 * ["gyro bias"] + 3 * ["force bias"], biases, correlation_time=_BIAS_SECONDS),
        ]
        scales = np.repeat(np.column_stack([np.sqrt(before), 1 / np.sqrt(before)]), 3, axis=1)
        return NoiseModel(self._knots, 3 * ["gyro noise"] + 3 * ["force noise"], scales, states, _LEVELS)

    def agreements(self, residuals: Floats, used: Bools) -> list[Agreement]:
        shown = np.where(used.all(axis=1), 1, np.nan)
        to_rate = shown * np.degrees(1) / self._durations[:-1]
        return [
            Agreement("rate of turn (deg/s)", self.times, to_rate * self._rotations[:-1, 2], to_rate * residuals[:, 2]),
            Agreement("acceleration (m/s2)", self.times, shown * self._accelerations[:, 0], shown * residuals[:, 3]),
        ]

    def _measured(self, values: Floats) -> tuple[Floats, Floats]:
        """Each step's rotation vector, and the mean specific force about each inner knot, along the vehicle's axes."""
        if values[TIME] != self._cached[0]:
            stamps = self._edges - values[TIME]
            self._cached = values[TIME], self._imu.means(stamps[:, :-1], stamps[:, 1:])
        means = self._cached[1]
        rotation = Rotation.from_rotvec(values[_AXES_ERROR]).as_matrix() @ self._start.rotation_at(values)
        rates = (1 + values[_GYRO_SCALE]) * (means[..., :3] - values[_GYRO_BIAS]) @ rotation.T
        halves = rates.reshape(-1, 2, _PARTS // 2, 3).mean(axis=2) * self._durations[:, None, None] / 2
        # The two-sample coning correction, as rotations about different axes do not add (Savage, "Strapdown Inertial
        # Navigation Integration Algorithm Design, Part 1", 1998).
        rotations = halves.sum(axis=1) + 2 / 3 * np.cross(halves[:, 0], halves[:, 1])

        forces = (1 + values[_FORCE_SCALE]) * (means[..., 3:] - values[_FORCE_BIAS]) @ rotation.T
        impulses = rotated(self._part_attitudes, forces) * self._durations[:, None, None] / _PARTS
        rising = (np.arange(_PARTS) + 0.5) / _PARTS
        weighted = rising @ impulses[:-1] + rising[::-1] @ impulses[1:]
        return rotations, rotated(
            self._from_world, 2 * weighted / (self._durations[:-1] + self._durations[1:])[:, None]
        )

    def _second_difference(self, values: Floats) -> Floats:
        durations = self._durations.reshape(-1, *[1] * (values.ndim - 1))
        return 2 * np.diff(np.diff(values, axis=0) / durations, axis=0) / (durations[:-1] + durations[1:])
