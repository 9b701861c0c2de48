"""The odometry's poses, adjusted together."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.town_cases import town_car
from rigcal.geometry.transform import Transform
from rigcal.registration.drive.bundle_adjustment import bundle_adjusted
from rigcal.registration.drive.odometry import OdometryPose, ThinnedScan, follow
from rigcal.registration.drive.sweeps import SweepTiming
from rigcal.simulation.towns import Town


@pytest.mark.slow
def test_a_rocking_car_with_16_beams_is_followed_across_a_seam_and_a_loss():
    rng = np.random.default_rng(0)
    car, town = town_car(rng, 16, []), Town(rng, 8.5)
    drive, mount = town.drive, car.mounts["lidar"]
    stamps = drive.start_time + 0.1 * np.arange(85)
    scans = ((t, car.lidars["lidar"].scan(town.scene(t), mount, rng, start_time=t, drive=drive)) for t in stamps)
    odometry = list(follow(scans, SweepTiming(own_times=True)))
    odometry[72] = replace(odometry[72], tracked=False)

    adjusted = list(bundle_adjusted(odometry))
    assert [(pose.time, pose.tracked) for pose in adjusted] == [(pose.time, pose.tracked) for pose in odometry]
    found = [Transform(pose.world_from_lidar) for pose in adjusted]
    true = [drive.world_from_vehicle(pose.time) @ mount for pose in adjusted]
    errors = np.array(
        [(found[i].inverse() @ found[i + 3]).difference(true[i].inverse() @ true[i + 3]) for i in range(len(true) - 3)]
    )
    assert np.degrees(np.median(errors[:, 0])) < 0.02
    assert np.degrees(errors[2:68, 0].max()) < 0.05
    assert errors[:, 1].max() < 0.03


@pytest.mark.parametrize("count", [0, 3, 10])
def test_with_no_surfaces_the_poses_stay(count):
    rng, poses = np.random.default_rng(0), []
    for index in range(count):
        scan = ThinnedScan(0.1 * index, rng.uniform(-50, 50, (300, 3)), np.zeros(300))
        pose = Transform.from_rpy((0, 0, 0.01 * index), (index, 0, 0))
        poses.append(OdometryPose(scan, pose.matrix, pose.apply(scan.points), 0))
    for before, after in zip(poses, bundle_adjusted(poses), strict=True):
        assert after.world_from_lidar == pytest.approx(before.world_from_lidar, abs=1e-9)
        assert after.points == pytest.approx(before.points, abs=1e-3)
