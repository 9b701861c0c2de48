"""The odometry, the residuals' Jacobians, and the decision on what moved."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigcal
from rigcal.config.rig import read_rig
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.geometry.transform import Transform
from rigcal.models.optics.models import make_camera
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.recording import open_recording
from rigcal.registration.drive.camera_factors import camera_factors
from rigcal.registration.drive.factors import match_at, no_corrections
from rigcal.registration.drive.health import WindowHealth, judge_health, with_states
from rigcal.registration.drive.lidar_alignment import SurfaceFactor
from rigcal.registration.drive.sensor_state import EXTRINSICS, SensorState
from rigcal.registration.drive.sweep_detection import ScanPair, detect_timing
from rigcal.registration.drive.sweeps import SweepTiming, deskew_steadily, twist_of
from rigcal.workflows.route.drive_opening import calibrated_state, open_drive


@pytest.mark.slow
def test_odometry_follows_the_true_path(town):
    rig, _, car, streets = town
    path = LidarMotion(open_recording(read_rig(rig), only=["lidar"]), "lidar").trajectory()
    start, end = (streets.drive.world_from_vehicle(time) @ car.mounts["lidar"] for time in path.times[[0, -1]])
    angle, distance = (start.inverse() @ end).difference(path.at(path.times[-1]))
    assert np.degrees(angle) < 0.2
    assert distance < 0.005 * start.difference(end)[1]


@pytest.mark.slow
def test_scans_are_deskewed_by_time_or_azimuth_and_never_twice(town):
    _, _, car, streets = town
    drive, mount, rng = streets.drive, car.mounts["lidar"], np.random.default_rng(0)
    stamps = drive.start_time + 1, drive.start_time + 1.4
    raw = [car.lidars["lidar"].scan(streets.scene(t), mount, rng, start_time=t, drive=drive) for t in stamps]
    first, second = (drive.world_from_vehicle(time) @ mount for time in stamps)
    twist = twist_of((first.inverse() @ second).matrix, 0.4)
    done = [replace(s, points=deskew_steadily(s.points, s.time - t, twist)) for s, t in zip(raw, stamps, strict=True)]

    def timing(scans, **changes):
        return detect_timing(0.1, [ScanPair(tuple(replace(scan, **changes) for scan in scans), stamps, twist)])

    assert timing(raw) == SweepTiming(own_times=True)
    assert timing(done) == timing(done, time=None) == SweepTiming()
    shares = [replace(scan, time=stamp + 10 * (scan.time - stamp)) for scan, stamp in zip(raw, stamps, strict=True)]
    assert timing(shares).time_scale == pytest.approx(0.1, rel=0.02)
    delays = timing(raw, time=None).delays(raw[0], stamps[0])
    assert np.percentile(np.abs(delays - (raw[0].time - stamps[0])), 99) < 0.001


@pytest.mark.slow
def test_scans_that_a_simulator_took_in_one_instant_are_not_deskewed(town):
    _, _, car, streets = town
    rng, times = np.random.default_rng(0), streets.drive.start_time + np.arange(30) / 10
    poses = [streets.drive.world_from_vehicle(time) @ car.mounts["lidar"] for time in times]
    scans = [
        car.lidars["lidar"].scan(streets.scene(time), pose, rng).points for time, pose in zip(times, poses, strict=True)
    ]
    rig = read_rig({"sensors": {"lidar": {"type": "lidar", "data": scans, "timestamps": times}}})
    assert LidarMotion(open_recording(rig), "lidar").timing == SweepTiming()


@pytest.mark.slow
def test_each_residuals_jacobian_is_its_slope(town):
    rig, truth, *_ = town
    drive = open_drive(read_rig(rig), truth, {})
    submaps = drive.submaps([(5, 15)])
    camera, corner = (calibrated_state(truth, "lidar", name) for name in ("camera_90", "corner"))
    cases = [(factor, camera) for factor in camera_factors(drive.along("camera_90", submaps), camera)]
    cases.append((SurfaceFactor(drive.lidar_samples("corner", submaps)), corner))
    assert [factor.kind for factor, _ in cases] == ["tracks", "edges", "reflectance", "surfaces"]
    for factor, sensor in cases:
        state = sensor.as_state(no_corrections(factor.correction_count), with_lens=True)
        layout = state.layout(fixed=())
        no_steps = np.zeros((factor.correction_count, 6))
        for term in match_at(factor, sensor).terms[:2]:
            block = term.evaluate(state, True)
            stated = np.concatenate([block.d_global[key] for key in layout.columns], axis=2)[:, 0]
            for column, step in enumerate(1e-3 * np.eye(layout.size)):
                up, down = (term.evaluate(state.retracted(layout, s, no_steps), False) for s in (step, -step))
                slope = (up.residuals - down.residuals)[:, 0] / 2e-3
                # The time columns leave out the change of velocity during the readout.
                assert np.linalg.norm(slope - stated[:, column]) <= 0.15 * np.linalg.norm(slope), (factor.kind, column)


def test_a_sensor_steps_there_and_back():
    sensor, step = (
        SensorState("a", Transform.from_rpy((1, 0.2, -2), (1, 2, 3)), 0.01),
        np.linspace(-0.1, 0.1, EXTRINSICS),
    )
    assert sensor.step_to(sensor.retracted(step)) == pytest.approx(step)


def windows(*angles):
    return with_states(
        [
            WindowHealth(time) if angle is None else WindowHealth(time, "ok", (0, 0, angle), (0.04,) * 3)
            for time, angle in enumerate(angles)
        ]
    )


def test_one_odd_window_is_no_alarm_and_an_undecided_one_no_cure():
    assert {window.state for window in windows(0, 0.6, 0, 0.05, 0.6)} == {"ok"}
    assert [window.state for window in windows(0, 0.25, None, 0.25, 0.1)] == ["ok", "off", "undecided", "off", "off"]


def test_a_change_needs_fewer_sigmas_than_an_offset_from_the_start():
    def states(*angles):
        unsure = [WindowHealth(time, "ok", (0, 0, angle), (0.08,) * 3) for time, angle in enumerate(angles)]
        return [window.state for window in with_states(unsure)]

    assert states(0, 0, 0.24, 0.24) == ["ok", "ok", "off", "off"]
    assert states(0.24, 0.24, 0.24, 0.24) == ["ok"] * 4
    assert states(-0.12, -0.12, 0.12, 0.12) == ["ok"] * 4


def test_sensors_that_all_turn_at_once_mean_that_the_lidar_did():
    both = {"front": windows(0, 0, 0.3, 0.3), "rear": windows(0, 0, 0.28, 0.3)}
    assert [finding.message.split()[:2] for finding in judge_health("roof", both)] == [["roof", "moved"]]
    one = both | {"rear": windows(0, 0, 0, 0)}
    assert [finding.message.split()[:2] for finding in judge_health("roof", one)] == [
        ["rear", "fits"],
        ["front", "moved"],
    ]


def test_colouring_follows_a_rolling_shutter():
    camera, points = (
        make_camera("standard", (200, 100), 100, 100, 99.5, 49.5, ()),
        np.array([[0, -4, 10], [0, 4, 10.0]]),
    )
    shot = Shot(camera, Transform(), np.zeros((100, 200, 3), np.uint8), readout_motion=np.array([0, 0, 0, 0.5, 0, 0]))
    ((seen,),) = project_visible([Sweep(points, points, Transform())], [shot], "none")
    # The camera moves right, and is 0.2 m short of its middle pose at the upper point's row.
    assert seen.pixels[:, 0] == pytest.approx([101.5, 97.5])


def test_a_released_readout_time_opens_and_is_saved(tmp_path):
    rigcal.load(Path(__file__).parents[1] / "core/released/calibration-format-1-readout.yaml").save(tmp_path / "c.yaml")
    assert rigcal.load(tmp_path / "c.yaml").readout_times == {"camera": 0.028}
