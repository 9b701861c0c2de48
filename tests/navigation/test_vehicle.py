"""base_link and an INS from a LiDAR's own scans."""

import json

import numpy as np
import pytest
import yaml

import rigcal
from benchmarks.navigation_cases import LIDAR
from benchmarks.town_cases import town_car
from rigcal.config.rig import BaseLinkSpec
from rigcal.geometry.transform import local_coordinates
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.navigation.vehicle import fit_base_on_drive
from rigcal.simulation.motion_sensors import Ride, town_route
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town

pytestmark = pytest.mark.slow


def test_a_drive_gives_base_link_and_the_ins_in_one_tree(tmp_path):
    rng = np.random.default_rng(1)
    car, town = town_car(rng, 16, [], lidar_rpy_deg=(0, 0, 35)), Town(rng, 10, speed=6)
    car.mounts["lidar"] = rigcal.Transform.from_parts(np.eye(3), (1.2, 0, 0)) @ car.mounts["lidar"]
    rig = write_town_drive(car, town, tmp_path, 100, Flaws())
    vehicle_from_ins = rigcal.Transform.from_rpy((np.pi, 0.02, 0.05), (0.2, -0.3, 0.4))
    times = town.drive.start_time + np.arange(-0.5, 10.5, 0.02)
    poses = [town.drive.world_from_vehicle(time) @ vehicle_from_ins for time in times]
    np.savetxt(
        tmp_path / "ins.tum",
        [[t + 0.03, *p.translation, *p.quaternion_xyzw] for t, p in zip(times, poses, strict=True)],
    )
    content = yaml.safe_load(rig.read_text()) | {"base_link": {"y": float(car.mounts["lidar"].translation[1])}}
    content["sensors"]["ins"] = {"type": "navigation", "data": "ins.tum", "frame": "imu"}
    rig.write_text(yaml.safe_dump(content))

    found = rigcal.calibrate(rig, tmp_path)
    assert found.tree.root == "base_link"
    for frame, truth in (("lidar", car.mounts["lidar"]), ("imu", vehicle_from_ins)):
        step = local_coordinates(truth, found.transform("base_link", frame))
        assert np.degrees(np.linalg.norm(step[:3])) < 0.2
        assert np.linalg.norm(step[3 : 6 if frame == "lidar" else 5]) < 0.06
        assert (np.abs(step) < 3 * np.sqrt(np.diag(found.covariance("base_link", frame)))).all()
    assert found.time_offsets["ins"] == pytest.approx(-0.03, abs=0.003)
    assert json.loads((tmp_path / "report.json").read_text())["motion"]["ins"]["map_thickness_mm"] < 60


def test_the_lane_under_the_wheels_counts_and_not_the_wider_road_beside_it():
    """The LiDAR sees nothing within 4 m, and beside its own lane the road falls away by 2.5 deg."""
    rng = np.random.default_rng(0)
    ride = Ride(town_route(rng, 20, turning=0, swaying=0), rng)
    trajectory, scans = ride.odometry(LIDAR), []
    for time in trajectory.times[::5]:
        x, y = rng.uniform((-18, -1.3), (18, 12), (9000, 2)).T
        road = np.column_stack([x, y, -np.tan(np.radians(2.5)) * np.maximum(y - 1.3, 0) + rng.normal(0, 0.01, len(x))])
        wall = rng.uniform((-18, 12, -0.5), (18, 12.02, 1.5), (900, 3))
        scans.append((time, LIDAR.pose.inverse().apply(np.vstack([road[np.hypot(x, y) > 4], wall]))))
    fit = fit_base_on_drive("lidar", Odometry(trajectory, scans), BaseLinkSpec(), None)
    step = local_coordinates(LIDAR.pose, fit.base_from_lidar)
    assert np.degrees(np.linalg.norm(step[:3])) < 0.1
    assert abs(step[5]) < 0.01
    assert any(one.code == "unobserved" and "rear axle" in one.message for one in fit.findings)
