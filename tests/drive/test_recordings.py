"""Real drives and snapshots, against their published calibrations. benchmarks/drives.py has the full runs."""

import numpy as np
import pytest

import rigcal
from benchmarks.drive_cases import LYFT_OFFSETS, error, knocked, published, sigmas_off, with_other_images

pytestmark = pytest.mark.slow


def test_a_stereo_pair_returns_from_3_degrees_and_still_gets_its_own_report(data, tmp_path):
    truth = published(data, "drive-kitti-straight")
    result = rigcal.refine(
        data / "drive-kitti-straight" / "rig.yaml", knocked(truth, np.random.default_rng(0), 3), tmp_path
    )
    for camera in truth.cameras:
        assert np.less(error(result.calibration, truth, camera), (0.12, 0.03)).all()
        assert result.sensors[camera]["translation_x_mm"].status == "unobserved"
    assert result.cameras == ("cam2", "cam3")
    assert "yaw_deg" in result.parameters
    assert (tmp_path / "health.csv").read_text().startswith("frame,")
    assert (tmp_path / "drive" / "report.html").exists()


def test_calibrate_with_no_guess(data):
    truth, found = published(data, "drive-kitti-bend"), rigcal.calibrate(data / "drive-kitti-bend" / "rig.yaml")
    assert np.less(error(found, truth, "cam2"), (0.2, 0.1)).all()
    assert sigmas_off(found, truth, "cam2").max() < 3


def test_the_images_of_another_drive_fail(data):
    with with_other_images(data, "drive-kitti-straight") as rig:
        verdict = rigcal.check(rig, published(data, "drive-kitti-bend"))
    assert [finding.code for finding in verdict.findings] == ["no_match"]


def test_time_offsets_of_a_car_that_pulls_away(data):
    found = rigcal.refine(data / "drive-lyft" / "rig.yaml", published(data, "drive-lyft")).calibration
    assert found.time_offsets["cam4"] == pytest.approx(LYFT_OFFSETS["cam4"], abs=0.005)
    assert found.time_offsets["cam0"] == pytest.approx(LYFT_OFFSETS["cam0"], abs=0.015)


@pytest.mark.parametrize(("name", "limit"), [("scenes-kitti", 0.2), ("scenes-opencalib", 0.4)])
def test_snapshots_return_from_2_degrees(data, name, limit):
    truth = published(data, name)
    result = rigcal.refine(data / name / "rig.yaml", knocked(truth, np.random.default_rng(0), 2))
    assert result.verdict.trusted
    assert np.less(error(result.calibration, truth, "camera"), (limit, 0.03)).all()
