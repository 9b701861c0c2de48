"""The thesis's own rig, from a VLS-128's packets to camera_info and a coloured cloud."""

import shutil
import subprocess
import sys
from pathlib import Path

import laspy
import numpy as np
import pytest
import yaml

import rigcal
from rigcal.geometry.transform import Transform
from rigcal.registration.lidar.origin import find_origin
from rigcal.simulation.thesis_car import write_thesis_recording
from tests.rig.helpers import assert_accurate, report

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    folder = tmp_path_factory.mktemp("thesis")
    capture = write_thesis_recording(folder, views=12)
    path = shutil.copy(Path(__file__).parents[2] / "configs" / "thesis-car.yaml", folder)
    run = subprocess.run(
        [sys.executable, "-m", "rigcal", "calibrate", path, "-o", folder], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return capture.rig, path, folder, run.stderr


def test_it_calibrates_with_nothing_but_its_result_printed(car):
    rig, _, folder, stderr = car
    result = rigcal.load(folder / "calibration.yaml")
    assert "nanobind" not in stderr
    assert not any(result.lidar("velodyne").origin)
    for camera in ("left", "right"):
        assert_accurate(result, rig, camera, "velodyne")
    assert_accurate(result, rig, "left", "right")


def test_its_origin_is_found_where_the_scans_were_moved(car):
    points = next(iter(rigcal.read_scans(car[2] / "velodyne.pcap"))).points
    assert find_origin(points) is None
    assert find_origin(points + np.array([1, 0, 1.9])) == pytest.approx([1, 0, 1.9], abs=0.02)


def test_each_target_gives_its_own_transform(car):
    rig, _, folder, _ = car
    results = report(folder)["targets"]
    assert len({(one["camera"], one["target"], one["method"]) for one in results}) == 8
    assert len({tuple(one["translation"]) for one in results}) == 8
    for one in results:
        found = Transform.from_rpy(np.radians(one["rpy_deg"]), one["translation"])
        angle, distance = found.difference(rig.transform("velodyne", one["camera"]))
        assert np.degrees(angle) < 0.5
        assert distance < 0.03
        assert 0 < one["left_out"]["edge_mm"] < 8
    assert "Each target by itself" in (folder / "report.html").read_text()


def test_ros_gets_a_stereo_pair(car, cli):
    folder = car[2]
    assert cli("export", folder / "calibration.yaml", "--to", "ros2", "-o", folder / "ros").exit_code == 0
    right = next(file for file in (folder / "ros").rglob("right.yaml") if "monocular" not in file.parts)
    projection = yaml.safe_load(right.read_text())["projection_matrix"]["data"]
    assert -projection[3] / projection[0] == pytest.approx(np.hypot(0.96, 0.2), abs=0.002)


def test_the_stripe_on_the_halls_walls_is_blue_in_the_cloud(car, cli):
    rig, path, folder, _ = car
    assert cli("colorize", path, folder / "calibration.yaml", "-o", folder / "clouds", "--format", "las").exit_code == 0
    cloud = laspy.read(folder / "clouds" / "0.las")
    points = rig.mounts["velodyne"].apply(cloud.xyz)
    is_blue, on_wall = cloud.blue > 2.0 * cloud.red, np.hypot(*points.T[:2]) > 10
    off_stripe = np.abs(points[:, 2] - 1.1) - 0.2
    assert is_blue[on_wall & (off_stripe < -0.04)].mean() > 0.98
    assert is_blue[on_wall & (off_stripe > 0.04)].mean() < 0.02
