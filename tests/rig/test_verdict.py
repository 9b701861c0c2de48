import shutil
from dataclasses import replace

import numpy as np
import pytest

import rigcal
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import Station, big_car, camera_and_lidar
from tests.rig.helpers import SWAPPED, codes, edited, knocked, record, report


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    rig, path = record(folder, seed=11, rename=SWAPPED)
    rigcal.calibrate(path, folder / "out")
    return rig, path, folder / "out"


def assert_refused(outcome, folder):
    assert outcome.exit_code == 3
    assert (folder / "report.html").exists()
    assert report(folder)["verdict"]["level"] == "untrustworthy"
    assert not (folder / "calibration.yaml").exists()


@pytest.mark.slow
def test_wrongly_paired_views_are_dropped_with_their_reason(good):
    dropped = report(good[2])["dropped"]
    assert {one["view"] for one in dropped} == set(SWAPPED)
    assert all("wrongly paired" in one["reason"] for one in dropped)


@pytest.mark.parametrize("views", [1, 2, 3])
@pytest.mark.slow
def test_too_few_views(tmp_path, cli, views):
    outcome = cli("calibrate", record(tmp_path, views=views)[1], "-o", tmp_path)
    assert_refused(outcome, tmp_path)
    assert "too few" in outcome.output


@pytest.mark.slow
def test_one_pose_repeated(tmp_path, cli):
    outcome = cli("calibrate", record(tmp_path, views=10, one_pose=True)[1], "-o", tmp_path)
    assert_refused(outcome, tmp_path)
    assert "one board pose" in outcome.output


@pytest.mark.parametrize("seed", [21, 22, 23])
@pytest.mark.slow
def test_images_from_another_recording(good, tmp_path, cli, seed):
    rig, path, _ = good
    other = write_capture(simulate(replace(rig, lidars={}, stations=(Station(("camera",)),)), seed=seed), tmp_path)
    shutil.copytree(path.parent / "lidar", tmp_path / "lidar")
    shutil.copy(path, other)
    assert_refused(cli("calibrate", other, "-o", tmp_path), tmp_path)


@pytest.mark.slow
def test_a_wrong_square_is_not_hidden_in_the_translation(good, tmp_path, cli):
    path = edited(good[1], lambda content: content["target"].update(square=0.095), "small.yaml")
    assert_refused(cli("calibrate", path, "-o", tmp_path), tmp_path)
    assert "scale" in codes(tmp_path, "failure")


@pytest.mark.slow
def test_a_sensor_with_no_link_is_named(tmp_path, cli):
    stations = Station(("side_left", "lidar_front_left")), Station(("side_right", "lidar_front_right"))
    car = big_car()
    lidars = {name: car.lidars[name] for name in ("lidar_front_left", "lidar_front_right")}
    cameras = {name: car.cameras[name] for name in ("side_left", "side_right")}
    _, path = record(tmp_path, replace(car, lidars=lidars, cameras=cameras, stations=stations), views=12)
    outcome = cli("calibrate", path, "-o", tmp_path)
    assert_refused(outcome, tmp_path)
    assert "side_right has no link to side_left, lidar_front_left" in outcome.output


def test_poorly_spread_poses_name_the_weak_direction_and_a_pose_that_helps(tmp_path):
    rig = camera_and_lidar(8)
    rig = replace(rig, stations=(Station(("camera", "lidar"), (5.5, 6)),))
    result = rigcal.calibrate(record(tmp_path, rig, views=4, seed=8)[1], force=True)
    (finding,) = [one for one in result.verdict.findings if one.code == "conditioning"]
    assert finding.severity != "note"
    assert "the weakest direction is camera's" in finding.message
    assert "m away" in finding.advice


@pytest.mark.slow
def test_a_failed_run_never_replaces_a_good_calibration(good, tmp_path, cli):
    shutil.copy(good[2] / "calibration.yaml", tmp_path)
    before = (tmp_path / "calibration.yaml").read_bytes()
    _, path = record(tmp_path / "few", views=3)
    for flags in ([], ["--force"]):
        assert cli("calibrate", path, "-o", tmp_path, *flags).exit_code == 3
        assert (tmp_path / "calibration.yaml").read_bytes() == before
    assert not rigcal.load(tmp_path / "calibration.forced.yaml").verdict.trusted

    assert cli("calibrate", path, "-o", tmp_path / "new", "--force").exit_code == 3
    assert not rigcal.load(tmp_path / "new" / "calibration.yaml").verdict.trusted
    with pytest.raises(rigcal.UntrustworthyError, match="too few"):
        rigcal.calibrate(path)


@pytest.mark.slow
def test_check_passes_a_good_calibration_and_fails_one_that_is_off(good, tmp_path, cli):
    rig, _, out = good
    _, path = record(tmp_path, rig, views=6, seed=12)
    assert cli("check", path, out / "calibration.yaml", "-o", tmp_path).exit_code == 0
    assert report(tmp_path)["errors"]["plane_mm"] < 3
    calibration = rigcal.load(out / "calibration.yaml")
    for step in np.diag(np.repeat([np.radians(0.5), 0.03], 3)):
        assert "moved" in {one.code for one in rigcal.check(path, knocked(calibration, step)).findings}
    knocked(calibration, step).save(tmp_path / "off.yaml")
    assert cli("check", path, tmp_path / "off.yaml", "-o", tmp_path).exit_code == 3
    assert report(tmp_path)["gaps"][0]["mm"] == pytest.approx(30, abs=8)


def test_diff_gives_degrees_millimetres_and_pixels(good, tmp_path, cli):
    calibration = rigcal.load(good[2] / "calibration.yaml")
    camera_y = calibration.transform("lidar", "camera").rotation[:, 1]
    knocked(calibration, [*np.radians(0.5) * camera_y, 0, 0, 0]).save(tmp_path / "turned.yaml")
    change = rigcal.diff(calibration, tmp_path / "turned.yaml")
    assert change.pixels["camera", "lidar"][1] == pytest.approx(
        np.radians(0.5) * calibration.camera("camera").fx, rel=0.15
    )
    assert change.pixels["camera", "camera"][0] < 1e-6
    outcome = cli("diff", good[2] / "calibration.yaml", tmp_path / "turned.yaml")
    assert outcome.exit_code == 0
    assert "camera in lidar: 0.500 deg, 0.0 mm" in outcome.output


@pytest.mark.slow
def test_a_solve_that_runs_out_of_steps_says_so_and_verbose_logs_the_stages(good, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("rigcal.registration.rig.bundle_adjustment.MAX_FINAL_STEPS", 0)
    outcome = cli("calibrate", good[1], "-o", tmp_path, "--verbose")
    assert codes(tmp_path, "failure") == {"not_converged"}
    assert "info: bundle adjustment: done in" in outcome.output
