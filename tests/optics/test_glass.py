import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.camera_cases import simulated
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.models import make_camera
from rigcal.registration.intrinsics.glass_prior import KnotCovariance, KnotGeometry, Scales
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.glass import windshield
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.rigs import Station, demo_car
from tests.optics.cameras import CAMERAS

_RNG = np.random.default_rng(0)
GLAZED = SimulatedCamera(plain_lens(_RNG), windshield(_RNG, ripple=3e-4))


def test_the_priors_gradient():
    geometry, scales = KnotGeometry(CAMERAS["windshield"]), Scales(0.8, 0.2, ripple_length_x=0.3)
    covariance = KnotCovariance(geometry, scales)
    weights = np.random.default_rng(0).normal(size=covariance.matrix.shape)
    weights += weights.T
    expected = []
    for step in 1e-5 * np.eye(len(scales)):
        ahead, behind = (KnotCovariance(geometry, Scales(*(scales + way * step))).matrix for way in (1, -1))
        expected.append(np.vdot(weights, ahead - behind) / 2e-5)
    np.testing.assert_allclose(covariance.gradient(weights), expected, rtol=1e-3)
    assert np.linalg.eigvalsh(covariance.matrix).min() > 0


@pytest.mark.slow
def test_auto_undoes_traced_glass_and_knows_how_well():
    case = simulated(GLAZED, 60)
    # A few wild corners must not hide the glass.
    for view in case.views[:3]:
        view.images["cam"].pixels[0] += 150
    fit = case.fit()
    error = case.error(fit.camera)
    assert (fit.camera.model, fit.findings) == ("windshield", [])
    assert error < min(0.25, case.error(case.opencv()) / 3)
    assert error / 3 < np.nanmedian(fit.uncertainty) < 3 * error
    assert fit.left_out_rms == pytest.approx(0.1 * np.sqrt(2), rel=0.1)


def test_the_shift_through_tightly_curved_glass_is_followed():
    glass = windshield(np.random.default_rng(0), rake_deg=60, ripple=0, radii=(1.5, 2))
    case = simulated(replace(GLAZED, glass=glass, corner_noise=0.02), 40)
    camera = case.fit(model="windshield").camera
    assert case.error(camera) < 0.08
    assert camera.pane.normal @ glass.camera_from_pane.rotation[:, 2] > np.cos(np.radians(5))


def test_glass_alone_leaves_the_lens_as_given():
    case, lens = simulated(GLAZED, 40), make_camera(image_size=GLAZED.lens.image_size, **GLAZED.lens.intrinsics)
    fit = case.fit(model="windshield", known=lens)
    assert fit.fitted
    assert fit.camera.lens is lens
    assert case.error(fit.camera) < 0.25


def write_pair(folder, rig, views):
    """With little noise, so that the calibrations' own errors are small beside the glass's."""
    cameras = {name: replace(camera, known=False, corner_noise=0.02) for name, camera in rig.cameras.items()}
    rig = replace(rig, lidars={}, cameras=cameras)
    stations = Station(("left", "right"), (1.5, 3)), Station(("right", "left"), (1.5, 3))
    return write_capture(simulate(replace(rig, stations=stations), views), folder)


def typical_depth_error(rig, depth):
    """Of the bare lenses at their true places, on rays traced through the glass."""
    left, right, right_from_left = rig.cameras["left"], rig.cameras["right"], rig.transform("right", "left")
    pixels = (0.05 * np.array(left.lens.image_size) + 0.9 * pixel_grid(left.lens.image_size, 24)).reshape(-1, 2)
    origins, rays = left.rays(pixels)
    in_right = right.project(right_from_left.apply(origins + rays * (depth - origins[:, 2:]) / rays[:, 2:]))
    both = right.contains(in_right)
    first, second = left.lens.rays(pixels[both]), right.lens.rays(in_right[both]) @ right_from_left.rotation
    ranges = np.linalg.pinv(np.stack([first, -second], axis=2))[:, 0] @ right_from_left.inverse().translation
    return np.median(np.abs(ranges * first[:, 2] - depth))


@pytest.mark.slow
def test_the_study_of_a_pair_gives_the_true_depth_error(cli, tmp_path):
    rig = demo_car()
    bare = replace(rig, cameras={name: replace(camera, glass=None) for name, camera in rig.cameras.items()})
    inside, outside = write_pair(tmp_path / "in", rig, 50), write_pair(tmp_path / "out", bare, 40)
    result = cli("windshield", inside, "--outside", outside, "-o", tmp_path / "study")
    assert result.exit_code == 0, result.output

    def table(name):
        return list(csv.DictReader((tmp_path / "study" / f"{name}.csv").read_text().splitlines()))

    chosen = {(row["camera"], row["side"]): row["model"] for row in table("models") if row["chosen"] == "True"}
    assert (chosen["left", "inside"], chosen["left", "outside"]) == ("windshield", "standard")
    depths = {row["depth_m"]: row for row in table("depth") if row["calibration"] == "calibrated outside"}
    assert float(depths["20.0"]["typical_error_m"]) == pytest.approx(typical_depth_error(rig, 20), rel=0.3)
    baseline_mm = 1000 * np.linalg.norm(rig.transform("left", "right").translation)
    assert [float(row["baseline_mm"]) for row in table("extrinsics")] == pytest.approx([baseline_mm] * 4, abs=3)
    assert {row["range_m"] for row in table("displacement")} == {"2.0", "50.0"}
    assert table("residuals")
    assert len(json.loads((tmp_path / "study/report.json").read_text())["boards"]) == 4


def test_a_study_of_too_few_views_exits_with_3_and_a_report(cli, tmp_path):
    result = cli("windshield", write_pair(tmp_path, demo_car(), 2), "-o", tmp_path / "study")
    assert result.exit_code == 3
    assert "Capture 15 views" in (tmp_path / "study/report.html").read_text()


def test_rigs_with_no_camera_in_common_are_refused(cli, tmp_path):
    inside = write_pair(tmp_path, demo_car(), 2)
    (tmp_path / "other.yaml").write_text(inside.read_text().replace("left:", "a:").replace("right:", "b:"))
    result = cli("windshield", inside, "--outside", tmp_path / "other.yaml", "-o", tmp_path / "study")
    assert result.exit_code == 2
    assert "same names" in result.output
