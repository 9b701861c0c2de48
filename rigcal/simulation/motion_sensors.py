"""An INS, an IMU, a GNSS antenna and odometry, riding on one true path.

The path is a pair of SciPy splines, and rates and accelerations are their numerical derivatives. Errors are filtered
noise in time, with none of the estimators' maths.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform
from rigcal.models.motion import Fixes, ImuSamples

_GRAVITY = np.array([0, 0, -9.807])
_DIFFERENCE = 2e-3
_MARGIN = 0.3


def lasting_noise(rng: np.random.Generator, count: int, period: float, seconds: float, columns: int = 3) -> Floats:
    """Unit noise that forgets itself over ``seconds``."""
    kept = np.exp(-period / seconds)
    shocks = rng.normal(size=(count, columns)) * np.sqrt(1 - kept**2)
    shocks[0] = rng.normal(size=columns)
    return lfilter([1], [1, -kept], shocks, axis=0)


def town_route(rng: np.random.Generator, seconds: float, turning: float = 1, swaying: float = 1) -> Trajectory:
    """The rear axle of a car that turns both ways, speeds up and slows down, and sways on its springs."""
    times = np.arange(0, seconds, 0.02)

    def waves(*periods: float) -> Floats:
        return np.sum([np.sin(2 * np.pi * times / period + rng.uniform(0, 7)) for period in periods], axis=0) / len(
            periods
        )

    speeds = 7 + 5 * waves(13, 29)
    yaw = np.cumsum(turning * 0.07 * waves(9, 17, 31) * speeds) * 0.02
    roll, pitch = swaying * np.radians(1.2) * waves(2.3, 3.7, 11), swaying * np.radians(1.2) * waves(1.9, 4.3, 19)
    attitudes = Rotation.from_euler("xyz", np.column_stack([roll, pitch, yaw]))
    velocities = speeds[:, None] * attitudes.apply([1, 0, 0])
    positions = (np.cumsum(velocities, axis=0) - velocities / 2) * 0.02
    return Trajectory(1.7e9 + times[::5], positions[::5], attitudes.as_quat()[::5])


@dataclass(frozen=True, eq=False)
class Rider:
    """``pose`` is vehicle_from_sensor. The sensor stamps its samples ``late`` seconds after they were true."""

    pose: Transform
    rate: float
    late: float = 0


class Ride:
    def __init__(self, route: Trajectory, rng: np.random.Generator) -> None:
        self._epoch, self._rng = route.times[0], rng
        times = route.times - self._epoch
        self._seconds = times[-1]
        self._positions = make_interp_spline(times, route.positions, 5)
        angles = np.unwrap(Rotation.from_quat(route.quaternions_xyzw).as_euler("xyz"), axis=0)
        self._angles = make_interp_spline(times, angles, 5)

    def odometry(self, rider: Rider, noise: float = 1) -> Trajectory:
        """As a LiDAR's: it starts at the identity, jitters by millimetres and drifts."""
        times, stamps = self._samples(rider)
        attitudes, positions = self._true(rider, times)
        draws = noise * self._rng.normal(size=(4, len(times), 3))
        drift = Rotation.from_rotvec(np.cumsum(draws[0], axis=0) * np.radians(0.001))
        moves = drift.apply(np.diff(positions, axis=0, prepend=positions[:1])) + 0.0005 * draws[1]
        attitudes = drift * attitudes * Rotation.from_rotvec(np.radians(0.005) * draws[2])
        from_world = attitudes[0].inv()
        positions = from_world.apply(np.cumsum(moves, axis=0) + 0.002 * draws[3])
        return Trajectory(stamps, positions, (from_world * attitudes).as_quat())

    def ins(self, rider: Rider, metres: float = 0.02, degrees: float = 0.05, lasting: float = 10) -> Trajectory:
        times, stamps = self._samples(rider)
        attitudes, positions = self._true(rider, times)
        errors = lasting_noise(self._rng, len(times), 1 / rider.rate, lasting, 6)
        attitudes = attitudes * Rotation.from_rotvec(np.radians(degrees) * errors[:, :3])
        return Trajectory(stamps, positions + metres * errors[:, 3:], attitudes.as_quat())

    def fixes(self, rider: Rider, metres: float = 0.02) -> Fixes:
        times, stamps = self._samples(rider)
        errors = lasting_noise(self._rng, len(times), 1 / rider.rate, 10) + 0.3 * self._rng.normal(size=(len(times), 3))
        return Fixes(stamps, self._true(rider, times)[1] + metres * errors * [1, 1, 2])

    def imu(self, rider: Rider) -> tuple[ImuSamples, Floats]:
        """A consumer MEMS unit, and its mean gyro and accelerometer biases."""
        times, stamps = self._samples(rider)
        rng, count, period = self._rng, len(times), 1 / rider.rate
        before, now, after = (self._true(rider, times + offset) for offset in (-_DIFFERENCE, 0, _DIFFERENCE))
        rates = (before[0].inv() * after[0]).as_rotvec() / (2 * _DIFFERENCE)
        forces = now[0].inv().apply((before[1] - 2 * now[1] + after[1]) / _DIFFERENCE**2 - _GRAVITY)
        biases = np.repeat([np.radians(0.5), 0.08], 3) * rng.normal(size=6)
        biases = biases + np.repeat([np.radians(0.005), 0.002], 3) * lasting_noise(rng, count, period, 60, 6)
        noise = np.repeat([np.radians(0.007), 0.002], 3) * rng.normal(size=(count, 6)) / np.sqrt(period)
        engine = 0.1 * np.sin(2 * np.pi * 27.3 * times)[:, None] * rng.normal(size=3)
        scales = 1 + 0.001 * rng.normal(size=6)
        measured = scales * np.hstack([rates, forces + engine]) + biases + noise
        return ImuSamples(stamps, measured[:, :3], measured[:, 3:]), biases.mean(axis=0)

    def _samples(self, rider: Rider) -> tuple[Floats, Floats]:
        times = np.arange(_MARGIN + self._rng.uniform(0, 1 / rider.rate), self._seconds - _MARGIN, 1 / rider.rate)
        return times, self._epoch + times + rider.late

    def _true(self, rider: Rider, times: Floats) -> tuple[Rotation, Floats]:
        vehicle = Rotation.from_euler("xyz", self._angles(times))
        positions = self._positions(times) + vehicle.apply(np.array(rider.pose.translation))
        return vehicle * Rotation.from_quat(rider.pose.quaternion_xyzw), positions
