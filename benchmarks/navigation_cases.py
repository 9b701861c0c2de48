"""Simulated motion sensors at any mounting, and a fit's error against their truth."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import rigcal
from rigcal.arrays import Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.models.motion import ImuSamples
from rigcal.registration.navigation.antenna import fit_antenna
from rigcal.registration.navigation.inertial import fit_imu
from rigcal.registration.navigation.mounting import Mounting, MountingPrior
from rigcal.registration.navigation.paths import Reference
from rigcal.registration.navigation.poses import fit_poses
from rigcal.simulation.motion_sensors import Ride, Rider

LATE = 0.04
LIDAR = Rider(Transform.from_rpy(np.radians([0.4, -0.8, 20]), (1.1, 0.1, 1.8)), 10)


@dataclass(frozen=True)
class Error:
    """``step`` is the rotation, the lever arm and the time offset, less their truth."""

    mounting: Mounting
    step: Floats

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.linalg.norm(self.step[:3])))

    @property
    def level_mm(self) -> float:
        return float(1e3 * np.linalg.norm((LIDAR.pose.rotation @ self.step[3:6])[:2]))

    @property
    def ms(self) -> float:
        return float(1e3 * abs(self.step[6]))

    @property
    def in_sigmas(self) -> Floats:
        stated = self.mounting.sigmas > 0
        return self.step[stated] / self.mounting.sigmas[stated]


def read_tum(path: Path) -> Trajectory:
    rows = np.loadtxt(path)
    return Trajectory(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def write_rig(folder: Path, reference: Trajectory, keys: dict | None = None, **motions) -> Path:
    """The reference's frame is 'lidar'. Each other sensor's is its name and '_link'; ``keys`` go to each of those."""
    sensors = {}
    for name, motion in {"slam": reference, **motions}.items():
        if isinstance(motion, Trajectory):
            file, heading, columns = f"{name}.tum", "", [motion.positions, motion.quaternions_xyzw]
        elif isinstance(motion, ImuSamples):
            file, heading, columns = f"{name}.csv", "time wx wy wz ax ay az", [motion.rates, motion.forces]
        else:
            file, heading, columns = f"{name}.csv", "time x y z", [motion.positions]
        np.savetxt(folder / file, np.column_stack([motion.times, *columns]), "%.8f", header=heading, comments="")
        kind = "imu" if isinstance(motion, ImuSamples) else "navigation"
        own = {"frame": "lidar"} if name == "slam" else {"frame": f"{name}_link", **(keys or {})}
        sensors[name] = {"type": kind, "data": file, **own}
    (folder / "rig.yaml").write_text(yaml.safe_dump({"root": "lidar", "sensors": sensors}, sort_keys=False))
    return folder / "rig.yaml"


def from_published(found: rigcal.Calibration, folder: Path, frame: str) -> tuple[Floats, Floats]:
    """The step from the published pose along the LiDAR's axes, and the stated sigmas."""
    published = rigcal.load(folder / "published.yaml")
    root = published.tree.root
    step = local_coordinates(published.transform(root, frame), found.transform(root, frame))
    return step, np.sqrt(np.diag(found.covariance(root, frame)))


def any_rider(rng: np.random.Generator, rate: float) -> Rider:
    return Rider(Transform.from_parts(Rotation.random(random_state=rng).as_matrix(), rng.uniform(-1, 1, 3)), rate, LATE)


def error_of(mounting: Mounting, rider: Rider) -> Error:
    step = local_coordinates(LIDAR.pose.inverse() @ rider.pose, mounting.pose)
    if mounting.kind == "gnss":
        step[:3] = 0
    return Error(mounting, np.append(step, mounting.time_offset + rider.late))


def trial(kind: str, route: Trajectory, seed: int) -> Error:
    rng = np.random.default_rng(seed)
    ride, rider = Ride(route, rng), any_rider(rng, {"ins": 100, "imu": 200, "gnss": 10}[kind])
    reference = Reference.of("lidar", ride.odometry(LIDAR))
    if kind == "ins":
        found = fit_poses(reference, ride.ins(rider), MountingPrior())
    elif kind == "imu":
        found = fit_imu(reference, ride.imu(rider)[0], MountingPrior())
    else:
        found = fit_antenna(reference, ride.fixes(rider), MountingPrior())
    assert isinstance(found, Mounting), found
    return error_of(found, rider)
