"""The four commands and colorize on a simulated drive, against its truth."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

import rigcal
from benchmarks.drive_cases import error, sigmas_off, stepped
from benchmarks.town_cases import town_car, truth_of
from rigcal.sensors.lidars.ply import read_ply
from rigcal.simulation.town_drives import Flaws, Knock, write_town_drive
from rigcal.simulation.towns import Town

pytestmark = pytest.mark.slow
CAMERA = "camera_90"


def only(rig, folder, names, **changes):
    sensors = yaml.safe_load(rig.read_text())["sensors"]
    sensors = {name: sensors[name] | {"data": str(rig.parent / sensors[name]["data"])} for name in names}
    for name, change in changes.items():
        sensors[name] = {key: value for key, value in (sensors[name] | change).items() if value is not None}
    (folder / "rig.yaml").write_text(yaml.safe_dump({"sensors": sensors}, sort_keys=False))
    return folder / "rig.yaml"


def codes(verdict, severity):
    return {finding.code for finding in verdict.findings if finding.severity == severity}


def test_calibrate_places_a_camera_and_a_lidar_from_nothing(town, tmp_path):
    rig, truth, *_ = town
    rigcal.calibrate(rig, tmp_path)
    found = rigcal.load(tmp_path / "calibration.yaml")
    for name in (CAMERA, "corner"):
        degrees, metres = error(found, truth, name)
        assert degrees < 0.1
        assert metres < 0.03
        assert sigmas_off(found, truth, name).max() < 3
        assert found.time_offsets[name] == pytest.approx(truth.time_offsets[name], abs=0.003)
    assert found.readout_times == pytest.approx(truth.readout_times, abs=0.004)
    assert set(json.loads((tmp_path / "report.json").read_text())["drive"]["sensors"]) == {CAMERA, "corner"}


def test_refine_corrects_one_sensor_and_leaves_the_other_exactly(town, tmp_path, cli):
    rig, truth, *_ = town
    stepped(truth, {CAMERA: np.array([2, -1, 2, 0, 0.12, -0.08])}).save(tmp_path / "given.yaml")
    outcome = cli("refine", rig, tmp_path / "given.yaml", "-o", tmp_path)
    assert outcome.exit_code == 0, outcome.output
    found = rigcal.load(tmp_path / "calibration.yaml")
    assert np.less(error(found, truth, CAMERA), (0.1, 0.03)).all()
    assert error(found, truth, "corner") == pytest.approx((0, 0), abs=1e-8)
    assert found.time_offsets == truth.time_offsets
    assert (tmp_path / "report.html").read_text().count("data:image/jpeg") == 18


def test_check_passes_the_truth_and_fails_half_a_degree(town, tmp_path):
    rig, truth = only(town[0], tmp_path, ["lidar", CAMERA]), town[1]
    assert rigcal.check(rig, truth).level == "good"
    assert codes(rigcal.check(rig, stepped(truth, {CAMERA: np.array([0, 0.5, 0, 0, 0, 0])})), "failure") == {"moved"}


def test_monitor_names_the_sensor_that_was_knocked_and_the_time(town, tmp_path):
    _, truth, car, streets = town
    flaws = Flaws(truth.time_offsets, truth.readout_times, Knock("corner", 2, (0, 0, np.radians(0.25))))
    lidars = replace(car, cameras={}, mounts={name: car.mounts[name] for name in car.lidars})
    rig = write_town_drive(lidars, streets, tmp_path, 42, flaws)
    content = yaml.safe_load(rig.read_text())
    content["sensors"][CAMERA] = {"type": "camera", "data": str(town[0].parent / "rig" / CAMERA)}
    rig.write_text(yaml.safe_dump(content, sort_keys=False))
    result = rigcal.monitor(rig, truth, tmp_path / "out")
    assert [window.state for window in result.sensors["corner"]] == ["ok", "ok", "off", "off"]
    assert "off" not in {window.state for window in result.sensors[CAMERA]}
    (failure,) = [finding for finding in result.verdict.findings if finding.severity == "failure"]
    assert failure.code == "moved_during_recording"
    assert failure.message.startswith("corner moved")
    assert "2.0 s" in failure.message
    assert len((tmp_path / "out" / "health.csv").read_text().splitlines()) == 9


def test_monitor_gives_the_same_on_a_cluster(town, tmp_path):
    distributed = pytest.importorskip("distributed")
    rig, truth = only(town[0], tmp_path, ["lidar", "corner"]), town[1]
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        spread = rigcal.monitor(rig, truth, scheduler=cluster.scheduler_address)
    assert spread.verdict.level == "good"
    assert spread.sensors == rigcal.monitor(rig, truth).sensors


def test_colorize_maps_a_drive_that_has_no_navigation(town, tmp_path):
    rig, truth, car, streets = town
    rigcal.colorize(only(rig, tmp_path, ["lidar", CAMERA]), truth, tmp_path / "out", map_voxel=0.1)
    first = streets.drive.world_from_vehicle(streets.drive.start_time + 0.05) @ car.mounts["lidar"]
    points = first.apply(np.column_stack([read_ply(tmp_path / "out" / "map.ply")[axis] for axis in "xyz"]))
    assert np.ptp(points, axis=0)[:2].max() > 25
    assert np.median(np.abs(points[points[:, 2] < 0.15, 2])) < 0.04


def test_darkness_is_refused_with_its_reason(town, tmp_path, cli):
    rng, dark = np.random.default_rng(0), shutil.copytree(town[0].parent / "rig" / CAMERA, tmp_path / "dark")
    for file in dark.iterdir():
        cv2.imwrite(str(file), rng.integers(0, 12, (400, 640), np.uint8))
    outcome = cli("calibrate", only(town[0], tmp_path, ["lidar", CAMERA], **{CAMERA: {"data": "dark"}}), "-o", tmp_path)
    assert outcome.exit_code == 3
    assert "too dark" in outcome.output
    assert not (tmp_path / "calibration.yaml").exists()


def test_a_camera_with_no_intrinsics_gets_its_lens_from_the_drive(town, tmp_path):
    rig, truth, *_ = town
    found = rigcal.calibrate(only(rig, tmp_path, ["lidar", CAMERA], **{CAMERA: {"intrinsics": None}}))
    assert found.camera(CAMERA).fx == pytest.approx(truth.camera(CAMERA).fx, rel=0.006)
    assert sigmas_off(found, truth, CAMERA).max() < 3


def test_a_fisheye_that_looks_sideways_is_placed_from_nothing(tmp_path):
    rng = np.random.default_rng(5)
    car = town_car(rng, 32, [90], fisheye=True, size=(640, 400))
    found = rigcal.calibrate(write_town_drive(car, Town(rng, 3), tmp_path, 30, Flaws()))
    degrees, metres = error(found, truth_of(car), CAMERA)
    assert degrees < 0.1
    assert metres < 0.03
