"""INSs, IMUs and antennas: simulated along a real path, against published transforms, and for time and memory."""

import tempfile
from pathlib import Path

import numpy as np

import rigcal
from benchmarks.measure import recordings, run_python
from benchmarks.navigation_cases import LIDAR, any_rider, from_published, read_tum, trial, write_rig
from rigcal.simulation.motion_sensors import Ride, town_route

RUNS = 50
# The least that any tool must do: read both files, and fit one rotation to their steps.
_PEER = """
import sys, numpy as np
from scipy.spatial.transform import Rotation, Slerp
a, b = (np.loadtxt(path) for path in sys.argv[1:])
times = a[(a[:, 0] > b[0, 0]) & (a[:, 0] < b[-1, 0]), 0]
turns = [Slerp(own[:, 0], Rotation.from_quat(own[:, 4:]))(times) for own in (a, b)]
Rotation.align_vectors(*((own[:-1].inv() * own[1:]).as_rotvec() for own in turns))
"""


def simulated(data):
    route = read_tum(data / "trajectories" / "loops.tum")
    for kind in ("ins", "imu", "gnss"):
        errors = [trial(kind, route, seed) for seed in range(RUNS)]
        degrees, level, ms = np.median([(own.degrees, own.level_mm, own.ms) for own in errors], axis=0)
        inside = np.mean(np.abs([own.in_sigmas for own in errors]) < 1.96)
        print(
            f"{kind}: median {degrees:.3f} deg, {level:.1f} mm on the level, {ms:.2f} ms; intervals hold {inside:.1%}"
        )


def real(data):
    for name, frame in (("trajectories", "ins"), ("drive-kitti-bend", "imu"), ("drive-kitti-straight", "imu")):
        step, sigmas = from_published(rigcal.calibrate(data / name / "rig.yaml"), data / name, frame)
        units = np.repeat([np.degrees(1), 100], 3)
        print(f"{name}: off by {(units * step).round(2)} deg and cm; sigmas {(units * sigmas).round(2)}")


def long_drives(folder):
    for minutes in (6, 60):
        rng = np.random.default_rng(0)
        ride = Ride(town_route(rng, 60 * minutes), rng)
        rig = write_rig(folder, ride.odometry(LIDAR), nav=ride.ins(any_rider(rng, 100)))
        seconds, megabytes = run_python(["-m", "rigcal", "calibrate", rig, "-o", folder / "out"])
        peer, _ = run_python(["-c", _PEER, folder / "slam.tum", folder / "nav.tum"])
        print(
            f"{minutes} minutes at 100 Hz: {seconds:.1f} s, {seconds / peer:.1f} times a bare fit; {megabytes:.0f} MB"
        )


def main():
    with tempfile.TemporaryDirectory() as temporary:
        long_drives(Path(temporary))
    if data := recordings():
        simulated(data)
        real(data)


if __name__ == "__main__":
    main()
