"""The lens and the glass from a real drive. benchmarks/drive_lenses.py has the full runs."""

import csv

import numpy as np
import pytest

import rigcal
from benchmarks.drive_cuts import Cut
from benchmarks.lens_cases import pixels_apart, redistorted, warped
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.glass_modes import MODE_COUNT, glass_modes
from rigcal.models.optics.models import make_camera

CUT = Cut("drive-kitti-straight", "cam2", range(36))


@pytest.fixture(scope="module")
def clean(data):
    """The scans, the images, and the result with the published lens."""
    rig = CUT.rig(data)
    return *(sensor["data"] for sensor in rig["sensors"].values()), rigcal.calibrate(rig)


@pytest.mark.slow
def test_a_barrel_lens_is_fitted_from_nothing_and_no_glass_is_found(data, clean, tmp_path):
    scans, images, given = clean
    lens = given.camera("cam2")
    images, project = redistorted(images, lens)
    found = rigcal.calibrate(CUT.rig(data, data=images, intrinsics=None), tmp_path)
    assert found.camera("cam2").model == "standard"
    assert found.camera("cam2").fx == pytest.approx(lens.fx, rel=0.006)
    assert pixels_apart(found, given, project, "cam2", scans) < 2
    assert "The lens of cam2" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_warp_is_fitted_as_glass(data, clean):
    scans, images, given = clean
    images, project = warped(images, given.camera("cam2"))
    found = rigcal.calibrate(CUT.rig(data, data=images, model="windshield"))
    assert found.camera("cam2").fx == given.camera("cam2").fx
    assert pixels_apart(found, given, project, "cam2", scans) < 1.8 < pixels_apart(given, given, project, "cam2", scans)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="2.1 px are left, most of them on near points")
def test_a_warp_is_fitted_as_glass_on_a_car_that_pulls_away(data):
    cut = Cut("drive-lyft", "cam0", range(45))
    rig = cut.rig(data)
    scans, images = (sensor["data"] for sensor in rig["sensors"].values())
    given = rigcal.calibrate(rig)
    images, project = warped(images, given.camera("cam0"))
    found = rigcal.calibrate(cut.rig(data, data=images, model="windshield"))
    assert pixels_apart(found, given, project, "cam0", scans) < 1.8


@pytest.mark.slow
def test_the_windshield_study_takes_a_drive(data, clean, tmp_path):
    images, _ = warped(clean[1][:14], clean[2].camera("cam2"))
    study = rigcal.study_windshield(Cut(CUT.name, "cam2", range(14)).rig(data, data=images), tmp_path)
    assert {"glass", "fusion"} <= {finding.code for finding in study.verdict.findings}
    with (tmp_path / "fusion.csv").open() as file:
        rows = {row["glass"]: row for row in csv.DictReader(file) if float(row["range_m"]) == 30}
    pixels, centimetres = (float(rows["ignored"][key]) for key in ("rms_px", "rms_cm"))
    assert pixels > 2 > float(rows["modelled"]["rms_px"])
    # A pixel spans less at the image's sides than the 30 m over the focal length that it spans in the middle.
    assert 0.5 < centimetres / (100 * 30 * pixels / study.cameras["cam2"].fx) < 1


def test_each_mode_of_the_glass_moves_the_image_by_its_amount_and_leaves_the_middle():
    size = (800, 500)
    modes, pixels = glass_modes(size), pixel_grid(size, 50).reshape(-1, 2)
    lens = make_camera("standard", size, 600, 600, 399.5, 249.5)
    rays = 30 * lens.unproject(pixels)
    for amounts in 1e-3 * np.eye(MODE_COUNT)[:6]:
        moves = np.linalg.norm(modes.glazed(lens, amounts).project_unchecked(rays) - pixels, axis=1)
        assert np.sqrt(np.mean(moves**2)) == pytest.approx(1e-3 * np.hypot(*size), rel=0.15)
        assert moves[np.linalg.norm(pixels - (400, 250), axis=1) < 30].max() < 0.1 * moves.max()
