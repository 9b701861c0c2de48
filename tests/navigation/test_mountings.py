"""Two motion sensors and no other, as files, against the simulation's truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rigcal
from benchmarks.navigation_cases import LATE, LIDAR, any_rider, write_rig
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import local_coordinates, retract
from rigcal.simulation.motion_sensors import Ride, Rider, town_route

pytestmark = pytest.mark.slow
MIRROR = np.array([1, -1, 1])


def ride_of(seed=0, seconds=50, rate=50, **route):
    rng = np.random.default_rng(seed)
    return Ride(town_route(rng, seconds, **route), rng), any_rider(rng, rate)


def error(found, frame, rider):
    step = local_coordinates(LIDAR.pose.inverse() @ rider.pose, found.transform("lidar", frame))
    return step, np.sqrt(np.diag(found.covariance("lidar", frame)))


def test_an_ins_an_imu_and_an_antenna_are_placed_from_nothing(tmp_path):
    ride, rider = ride_of(rate=100)
    samples, biases = ride.imu(rider)
    motions = {"nav": ride.ins(rider), "imu": samples, "gnss": ride.fixes(replace(rider, rate=5))}
    rigcal.calibrate(write_rig(tmp_path, ride.odometry(LIDAR), **motions), tmp_path)
    found = rigcal.load(tmp_path / "calibration.yaml")
    assert found.motion_frames == {"nav_link": "ins", "imu_link": "imu", "gnss_link": "gnss"}
    for name, metres, seconds in (("nav", 0.03, 0.001), ("imu", 0.03, 0.002), ("gnss", 0.08, 0.01)):
        step, sigmas = error(found, f"{name}_link", rider)
        stated = slice(3 if name == "gnss" else 0, 6)
        assert (np.abs(step) < 3.5 * sigmas)[stated].all(), name
        assert name == "gnss" or np.degrees(np.linalg.norm(step[:3])) < 0.1
        assert np.linalg.norm(step[3:5]) < metres
        assert found.time_offsets[name] == pytest.approx(-LATE, abs=seconds)
    report = json.loads((tmp_path / "report.json").read_text())["motion"]["imu"]
    assert report["gyro_bias_deg_s"] == pytest.approx(np.degrees(biases[:3]), abs=0.02)


def test_gaps_jumps_and_a_clock_that_is_18_s_off_do_no_harm(tmp_path):
    ride, rider = ride_of(1, seconds=70)
    poses = ride.ins(replace(rider, late=18))
    seconds = poses.times - poses.times[0]
    positions = poses.positions + np.outer(seconds > 20, [0.8, -0.5, 1.5]) - np.outer(seconds > 47, [0.3, 0.6, 1])
    kept = np.abs(seconds - 33) > 3
    spoilt = Trajectory(poses.times[kept], positions[kept], poses.quaternions_xyzw[kept])
    found = rigcal.calibrate(write_rig(tmp_path, ride.odometry(LIDAR), nav=spoilt))
    step, _ = error(found, "nav_link", rider)
    assert np.degrees(np.linalg.norm(step[:3])) < 0.1
    assert np.linalg.norm(step[3:5]) < 0.03
    assert found.time_offsets["nav"] == pytest.approx(-18, abs=0.001)


def test_what_straight_level_driving_does_not_show_stays_at_the_guess(tmp_path):
    ride, rider = ride_of(2, turning=0, swaying=0)
    vehicle_from_guess = retract(rider.pose, np.array([np.radians(2), np.radians(1), 0, 0.1, 0, -0.15]))
    guess = LIDAR.pose.inverse() @ vehicle_from_guess
    keys = {"guess": {"translation": guess.translation.tolist(), "rpy_deg": np.degrees(guess.rpy).tolist()}}
    found = rigcal.calibrate(write_rig(tmp_path, ride.odometry(LIDAR), keys, nav=ride.ins(rider)))
    step = local_coordinates(rider.pose, LIDAR.pose @ found.transform("lidar", "nav_link"))
    assert np.degrees(step[:3]) == pytest.approx([2, 0, 0], abs=0.15)
    assert step[3:] == pytest.approx([0.1, 0, -0.15], abs=1e-3)
    assert error(found, "nav_link", rider)[1][3:] == pytest.approx(0.2, abs=0.01)
    (named,) = (finding for finding in found.verdict.findings if finding.code == "unobserved")
    assert all(word in named.message for word in ("roll", "height"))
    assert "pitch" not in named.message


def mirrored_poses(poses):
    return Trajectory(poses.times, poses.positions * MIRROR, poses.quaternions_xyzw * [-1, 1, -1, 1])


def degrees_for_radians(poses):
    angles = np.unwrap(Rotation.from_quat(poses.quaternions_xyzw).as_euler("xyz"), axis=0)
    return replace(poses, quaternions_xyzw=Rotation.from_euler("xyz", angles, degrees=True).as_quat())


@pytest.mark.parametrize(
    ("kind", "spoil", "code", "words"),
    [
        ("ins", lambda _: ride_of(9)[0].ins(LIDAR), "no_match", "move alike"),
        (
            "ins",
            lambda own: replace(ride_of(9)[0].ins(LIDAR), times=own.times[::5][:494] + 9e4),
            "no_match",
            "same time",
        ),
        ("ins", lambda own: replace(own, positions=1000 * own.positions), "units", "not in metres"),
        ("ins", degrees_for_radians, "units", "taken for degrees"),
        ("ins", mirrored_poses, "mirrored", "left-handed"),
        ("ins", lambda own: replace(own, positions=own.positions * MIRROR), "mirrored", "left-handed"),
        ("imu", lambda own: replace(own, rates=np.degrees(own.rates)), "units", "in degrees"),
        ("imu", lambda own: replace(own, forces=30 * own.forces), "units", "another unit"),
        ("imu", lambda own: replace(own, rates=own.rates * MIRROR, forces=own.forces * MIRROR), "mirrored", "left"),
        ("imu", lambda own: replace(own, rates=-own.rates * MIRROR, forces=own.forces * MIRROR), "mirrored", "left"),
    ],
)
def test_mistakes_are_named(kind, spoil, code, words, tmp_path, cli):
    ride, rider = ride_of(3)[0], Rider(rigcal.Transform.from_rpy((0.01, 0.02, 0.3), (0.5, 0, 0.4)), 50)
    motion = spoil(ride.ins(rider) if kind == "ins" else ride.imu(rider)[0])
    result = cli("calibrate", write_rig(tmp_path, ride.odometry(LIDAR), other=motion), "-o", tmp_path)
    assert result.exit_code == 3
    assert words in result.output
    assert f'"{code}"' in (tmp_path / "report.json").read_text()
    assert not (tmp_path / "calibration.yaml").exists()


def test_a_parked_vehicle_is_refused(tmp_path):
    times = 1.7e9 + np.arange(200) / 10
    ride = Ride(Trajectory(times, np.zeros((200, 3)), np.tile([0, 0, 0, 1.0], (200, 1))), np.random.default_rng(0))
    with pytest.raises(rigcal.UntrustworthyError, match="does not move"):
        rigcal.calibrate(write_rig(tmp_path, ride.odometry(LIDAR), nav=ride.ins(replace(LIDAR, rate=50))))


def test_check_and_refine_cover_the_frame_and_add_one_that_is_missing(tmp_path):
    ride, rider = ride_of(4)
    rig, true = write_rig(tmp_path, ride.odometry(LIDAR), nav=ride.ins(rider)), LIDAR.pose.inverse() @ rider.pose

    def calibration(**poses):
        tree = rigcal.FrameTree("lidar", {name: rigcal.Joint("lidar", pose) for name, pose in poses.items()})
        return rigcal.Calibration(tree, time_offsets={"nav": -LATE} if "nav_link" in poses else {})

    assert rigcal.check(rig, calibration(nav_link=true)).level == "good"
    knocked = calibration(nav_link=retract(true, np.array([0, np.radians(0.6), 0, 0, 0, 0])))
    assert rigcal.check(rig, knocked, tmp_path / "check").worst_first[0].code == "moved"
    refined = rigcal.refine(rig, knocked, tmp_path / "refined")
    degrees, metres = refined.calibration.transform("lidar", "nav_link").difference(true)
    assert refined.adopted
    assert np.degrees(degrees) < 0.1
    assert metres < 1e-9
    assert refined.calibration.time_offsets["nav"] == -LATE
    assert np.degrees(rigcal.diff(knocked, refined.calibration).poses["nav_link"][0]) == pytest.approx(0.6, abs=0.1)

    grown = rigcal.refine(rig, calibration(camera=LIDAR.pose)).calibration
    assert np.degrees(grown.transform("lidar", "nav_link").difference(true)[0]) < 0.1
    assert grown.transform("lidar", "camera").matrix == pytest.approx(LIDAR.pose.matrix)
