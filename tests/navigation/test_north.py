"""Positions and attitudes that do not share a north, and poses that fit only when they are read another way."""

import json
import re
from dataclasses import replace

import numpy as np
import pyproj
import pytest
import yaml
from scipy.spatial.transform import Rotation

import rigcal
from benchmarks.navigation_cases import LIDAR, write_rig
from rigcal.geometry.trajectory import Trajectory
from rigcal.simulation.motion_sensors import Ride, Rider, town_route
from rigcal.simulation.recording_bags import stamped, write_bag
from tests.sources.bag_messages import pose_fields, tf_static

pytestmark = pytest.mark.slow
RIDER = Rider(rigcal.Transform.from_rpy((0.01, 0.02, 0.3), (0.5, 0, 0.4)), 20)
TRUTH = LIDAR.pose.inverse() @ RIDER.pose


def drive(**route):
    rng = np.random.default_rng(5)
    ride = Ride(town_route(rng, 40, **route), rng)
    return ride.odometry(LIDAR), ride.ins(RIDER)


ODOMETRY, POSES = drive()


def guess(pose=TRUTH):
    return {"guess": {"translation": pose.translation.tolist(), "rpy_deg": np.degrees(pose.rpy).tolist()}}


def turned(poses, degrees):
    attitudes = Rotation.from_euler("z", degrees, degrees=True) * Rotation.from_quat(poses.quaternions_xyzw)
    return replace(poses, quaternions_xyzw=attitudes.as_quat())


def on_the_globe(folder, odometry, poses, latitude, grid=None, **options):
    """A receiver's table, 2.6 deg east of the middle of UTM's zone 32. None of rigcal's geodesy makes it."""
    local = f"+proj=topocentric +ellps=WGS84 +lat_0={latitude} +lon_0=11.6"
    to_globe = pyproj.Transformer.from_pipeline(f"+proj=pipeline +step +inv {local} +step +inv +proj=cart +ellps=WGS84")
    longitudes, latitudes, heights = to_globe.transform(*poses.positions.T)

    def level(longitude, latitude):
        return Rotation.from_euler("xz", np.column_stack([90 - latitude, 90 + longitude]), degrees=True)

    attitudes = (
        level(longitudes, latitudes).inv() * level(11.6, latitude)[0] * Rotation.from_quat(poses.quaternions_xyzw)
    )
    roll, pitch, yaw = attitudes.as_euler("xyz", degrees=True).T
    names, place = (
        ("easting northing", pyproj.Proj(grid)(longitudes, latitudes)) if grid else ("lon lat", (longitudes, latitudes))
    )
    rig = write_rig(folder, odometry, {"options": options}, nav=poses)
    rows = np.column_stack([poses.times, *place, heights, roll, -pitch, (90 - yaw) % 360])
    np.savetxt(folder / "nav.tum", rows, "%.10f", header=f"time {names} height roll pitch heading")
    return rig


def findings(calibration, code):
    return [finding for finding in calibration.verdict.findings if finding.code == code]


def yaw_error(calibration):
    """In degrees, with its sigma."""
    error = (calibration.transform("lidar", "nav_link") @ TRUTH.inverse()).rotation_vector[2]
    return np.degrees([abs(error), np.sqrt(calibration.covariance("lidar", "nav_link")[2, 2])])


@pytest.fixture(scope="module")
def in_local_frame(tmp_path_factory):
    return rigcal.calibrate(write_rig(tmp_path_factory.mktemp("local"), ODOMETRY, nav=POSES))


@pytest.mark.parametrize(
    ("latitude", "grid", "options"),
    [(48, None, {}), (48, 32632, {"crs": "EPSG:32632"}), (48, 32632, {}), (-40, 32732, {})],
)
def test_one_drive_gives_one_result_however_its_positions_are_given(tmp_path, in_local_frame, latitude, grid, options):
    found = rigcal.calibrate(on_the_globe(tmp_path, ODOMETRY, POSES, latitude, grid, **options))
    angle, distance = found.transform("lidar", "nav_link").difference(in_local_frame.transform("lidar", "nav_link"))
    assert np.degrees(angle) < 0.02
    assert distance < 0.005
    assert found.verdict.level == in_local_frame.verdict.level == "good"


def test_on_a_smooth_road_the_yaw_rests_on_the_grids_north_and_says_so(tmp_path):
    found = rigcal.calibrate(on_the_globe(tmp_path, *drive(swaying=0), 48, 32632))
    error, sigma = yaw_error(found)
    assert [finding.severity for finding in findings(found, "north")] == ["warning"]
    assert error < 2 * sigma


@pytest.mark.parametrize("degrees", [2, -37])
def test_an_angle_between_the_norths_is_fitted(tmp_path, degrees):
    found = rigcal.calibrate(write_rig(tmp_path, ODOMETRY, nav=turned(POSES, degrees)))
    error, sigma = yaw_error(found)
    assert [finding.severity for finding in findings(found, "north")] == ["warning"]
    assert error < min(3 * sigma, 0.3)


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (turned(POSES, -90), "turned by 90 deg"),
        (turned(POSES, 180), "turned by 180 deg"),
        (replace(POSES, quaternions_xyzw=np.roll(POSES.quaternions_xyzw, 1, axis=1)), "w first"),
        (replace(POSES, positions=POSES.positions / 0.3048), "feet"),
        (replace(POSES, positions=100 * POSES.positions), "not in metres"),
    ],
    ids=["yaw from north", "yaw from west", "w first", "feet", "cm"],
)
def test_a_refusal_ends_with_the_line_that_mends_it(tmp_path, in_local_frame, spoilt, words):
    with pytest.raises(rigcal.UntrustworthyError, match=words) as refusal:
        rigcal.calibrate(write_rig(tmp_path, ODOMETRY, nav=spoilt))
    line = yaml.safe_load(re.search("`(options: .*?)`", str(refusal.value))[1])
    found = rigcal.calibrate(write_rig(tmp_path, ODOMETRY, line, nav=spoilt)).transform("lidar", "nav_link")
    assert found.matrix == pytest.approx(in_local_frame.transform("lidar", "nav_link").matrix, abs=1e-4)


@pytest.mark.parametrize(("kept", "words"), [(0, "never changes"), (1, "planar")])
def test_poses_without_an_attitude_are_named_and_serve_as_an_antenna(tmp_path, kept, words):
    yaw = kept * Rotation.from_quat(POSES.quaternions_xyzw).as_euler("xyz")[:, 2:]
    flat = Trajectory(POSES.times, POSES.positions, Rotation.from_euler("z", yaw).as_quat())
    with pytest.raises(rigcal.UntrustworthyError, match=f"{words}.*type: gnss"):
        rigcal.calibrate(write_rig(tmp_path, ODOMETRY, nav=flat))
    found = rigcal.calibrate(write_rig(tmp_path, ODOMETRY, {"type": "gnss"}, nav=flat))
    assert found.transform("lidar", "nav_link").translation[:2] == pytest.approx(TRUTH.translation[:2], abs=0.05)


@pytest.mark.parametrize(
    "wrong", [rigcal.Transform.from_rpy((0, 0, 0.5)), rigcal.Transform.from_rpy((0, 0, 0), (1, 0, 0))]
)
def test_a_result_that_contradicts_the_guess_is_not_good(tmp_path, wrong):
    found = rigcal.calibrate(write_rig(tmp_path, ODOMETRY, guess(TRUTH @ wrong), nav=POSES))
    assert [finding.severity for finding in findings(found, "guess")] == ["warning"]
    assert yaw_error(found)[0] < 0.2


def test_a_guess_shows_another_north_where_the_motion_cannot(tmp_path):
    odometry, poses = drive(swaying=0, turning=0)
    with pytest.raises(rigcal.UntrustworthyError, match="attitudes' world is turned"):
        rigcal.calibrate(write_rig(tmp_path, odometry, guess(), nav=turned(poses, -90)))


def test_an_odometrys_child_frame_holds_for_a_frame_that_is_calibrated(tmp_path, cli):
    rig, base_from_ins = write_rig(tmp_path, ODOMETRY, {"data": "a.bag"}, nav=POSES), RIDER.pose
    messages = [tf_static(("base_link", "nav_link", base_from_ins))]
    for time in POSES.times:
        pose = dict(
            zip(("position", "orientation"), pose_fields(POSES.at(time) @ base_from_ins.inverse()), strict=True)
        )
        messages.append(stamped("/odom", "nav_msgs/Odometry", time, child_frame_id="base_link", pose={"pose": pose}))
    write_bag(tmp_path / "a.bag", messages)
    assert "column qw: qw" in cli("--verbose", "calibrate", rig, "-o", tmp_path).output
    angle, distance = rigcal.load(tmp_path / "calibration.yaml").transform("lidar", "nav_link").difference(TRUTH)
    assert np.degrees(angle) < 0.2
    assert distance < 0.1
    assert json.loads((tmp_path / "report.json").read_text())["motion"]["nav"]["columns"]["x"] == "x, in m"
