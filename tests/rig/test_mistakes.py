"""Ordinary mistakes are named, first and once, and mended where they can be."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import rigcal
from benchmarks import mistakes, silent_errors
from benchmarks.camera_cases import BOARD
from rigcal.geometry.transform import Transform
from rigcal.registration.rig.camera_clocks import CornerTrack, time_offset
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import Station, big_car, untidy_rig
from rigcal.targets.observations import BoardInImage
from tests.rig.helpers import assert_accurate, edited

pytestmark = pytest.mark.slow


def doubts(result):
    return [finding for finding in result.verdict.findings if finding.severity != "note"]


def gap(result, truth):
    angle, distance = result.transform("camera", "lidar").difference(truth)
    return np.degrees(angle), 1e3 * distance


@pytest.mark.parametrize("mistake", ["knocked camera", "centre", "square", "mirror"])
def test_the_smallest_of_each_is_named_and_nothing_else(tmp_path, mistake):
    path, _ = mistakes.record(tmp_path, untidy_rig(0), 0, mistake, mistakes.SIZES[mistake][0])
    assert [one.code for one in doubts(rigcal.calibrate(path, force=True))] == [mistakes.CODES[mistake]]


@pytest.mark.parametrize("seed", [99, 339], ids=["proposed a view off", "small, in the last views"])
def test_a_knock_behind_glass_is_named(seed):
    assert silent_errors.trial(seed).codes == ["moved_during_recording"]


def test_after_a_knock_the_later_views_give_the_present_pose(tmp_path):
    path, truth = mistakes.record(tmp_path, untidy_rig(1), 1, "knocked lidar", 5, views=24)
    (finding,) = doubts(rigcal.calibrate(path, force=True))
    first = re.search(r"--from-view (\w+)", finding.advice)[1]
    assert np.less(gap(rigcal.calibrate(path, from_view=first, force=True), truth), (0.1, 5)).all()
    with pytest.raises(rigcal.InputError, match="no view 'nowhere'"):
        rigcal.calibrate(path, from_view="nowhere")


def test_a_wrong_focal_length_is_named_and_can_be_refined(tmp_path):
    rig = untidy_rig(2)
    path, truth = mistakes.record(tmp_path, rig, 2, "focal length", 0.007)
    (finding,) = doubts(rigcal.calibrate(path, force=True))
    true_fx = rig.cameras["camera"].lens.intrinsics["fx"]
    assert float(re.search(r"fx ([\d.]+)", finding.message)[1]) == pytest.approx(true_fx, rel=0.002)
    refined = rigcal.calibrate(edited(path, lambda rig: rig["sensors"]["camera"].update(refine_intrinsics=True)))
    assert refined.camera("camera").fx == pytest.approx(true_fx, rel=0.002)
    assert gap(refined, truth)[1] < 6


def test_scans_in_the_vehicles_frame(tmp_path):
    rig = untidy_rig(3)
    rig = replace(rig, mounts=rig.mounts | {"lidar": Transform.from_rpy((0, 0, 1), (0, 0, 1.6))})
    path, truth = mistakes.record(tmp_path, rig, 3, "origin", 2)
    rigcal.calibrate(path, tmp_path)
    result = rigcal.load(tmp_path / "calibration.yaml")
    assert [one.code for one in doubts(result)] == ["scan_origin"]
    assert np.less(gap(result, truth), (0.05, 4)).all()
    assert rigcal.check(path, result).trusted
    origin = list(result.lidar("lidar").origin)
    assert_accurate(rigcal.calibrate(edited(path, lambda rig: rig["sensors"]["lidar"].update(origin=origin))), rig)


def test_a_lidar_that_seldom_sees_the_board_is_told_so(tmp_path):
    rig = untidy_rig(4)
    capture, rng = simulate(rig, 12, seed=4), np.random.default_rng(0)
    for view in capture.views[1:]:
        view.scans["lidar"] = rig.lidars["lidar"].scan(capture.scene, rig.mounts["lidar"], rng)
    assert doubts(rigcal.calibrate(write_capture(capture, tmp_path), force=True))[0].code == "board_not_seen"


def test_two_groups_join_by_their_lidars(tmp_path):
    car = big_car()
    lidars = {name: car.lidars[name] for name in ("lidar_roof", "lidar_front_right")}
    cameras = {name: car.cameras[name] for name in ("side_left", "side_right")}
    stations = Station(("side_left", "lidar_roof")), Station(("side_right", "lidar_front_right"))
    rig = replace(car, lidars=lidars, cameras=cameras, stations=stations)
    capture, rng = simulate(rig, 20), np.random.default_rng(0)
    for view in capture.views[:3]:
        view.scans.update({n: lidars[n].scan(capture.scene, rig.mounts[n], rng) for n in lidars if n not in view.scans})
    guess = {"translation": [1.7, -0.8, -0.8], "rpy_deg": [0, 0, -40]}
    path = edited(write_capture(capture, tmp_path), lambda rig: rig["sensors"]["lidar_front_right"].update(guess=guess))
    assert_accurate(rigcal.calibrate(path, force=True), rig, "side_left", "side_right", degrees=0.3, millimetres=40)


def test_cameras_alone_get_their_time_offset_from_a_moving_board():
    rng, camera = np.random.default_rng(0), rigcal.make_camera("standard", (1280, 800), 900, 900, 640, 400)

    def track(times, lateness, baseline):
        places = np.column_stack(
            [0.5 * np.sin(1.3 * times) - baseline, 0.3 * np.sin(2.1 * times), 3 + np.sin(0.7 * times)]
        )
        tilted = Transform.from_rpy((0.3, 0.2, 0.1)).apply(BOARD.points)
        pixels = camera.project(tilted + places[:, None]) + rng.normal(0, 0.15, (len(times), len(tilted), 2))
        return CornerTrack(
            camera, BOARD, times + lateness, [BoardInImage(np.arange(len(tilted)), one) for one in pixels]
        )

    first, second = track(np.arange(0, 10, 0.1), 0, 0), track(np.arange(0.03, 10, 1 / 15), 0.07, 0.3)
    assert time_offset(first, second) == pytest.approx(-0.07, abs=0.002)
    assert time_offset(first, replace(second, sightings=[second.sightings[0]] * len(second.times))) is None


SPOILT = {
    "knocked-lidar": ("moved_during_recording", "^'lidar'.* view 13.*'cam' stood still"),
    "knocked-camera": ("moved_during_recording", "^'right'.* view 10"),
    "vehicle-frame": ("scan_origin", r"1\.000, 0\.000, 1\.800"),
    "cropped": ("intrinsics", r"cy is (5[89]|6\d) px too large"),
    "long-focal": ("intrinsics", r"too long: fx 11[67]\d"),
    "mirrored": ("mirrored", "left-handed"),
    "oblong-squares": ("board_aspect", r"0\.[45]\d% shorter"),
}


@pytest.mark.parametrize("case", SPOILT)
def test_real_recordings_with_a_mistake(data, tmp_path, case):
    subprocess.run([sys.executable, data.parent / "cases" / "spoil.py", case, tmp_path], check=True)
    result = rigcal.calibrate(tmp_path / "rig.yaml", force=True)
    assert result.verdict.findings[0].code == SPOILT[case][0]
    assert re.search(SPOILT[case][1], result.verdict.findings[0].message)
    assert len(doubts(result)) <= 1
    assert result.verdict.trusted == (case in ("vehicle-frame", "long-focal", "oblong-squares"))
    assert all(camera.model != "windshield" for camera in result.cameras.values())


def test_no_false_alarms_on_real_cameras(data):
    assert rigcal.calibrate(data / "fisheye-circular" / "rig.yaml").camera("left").model == "fisheye"
    assert rigcal.calibrate(data / "dense-no-rings" / "rig-no-intrinsics.yaml").camera("camera").model == "standard"
