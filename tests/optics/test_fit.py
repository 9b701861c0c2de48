import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.camera_cases import BOARD, chessboard, simulated
from rigcal.arrays import rms
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.models import make_camera
from rigcal.registration.intrinsics.selection import LENS_ORDER
from rigcal.report.camera_sections import camera_figures, camera_section
from rigcal.report.page import Page
from rigcal.report.render import write_report
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage, View
from rigcal.verdict import Verdict

PLAIN = SimulatedCamera(plain_lens(np.random.default_rng(0)), corner_noise=0.1)
TRUE_LENS = make_camera(image_size=PLAIN.lens.image_size, **PLAIN.lens.intrinsics)


@pytest.fixture(scope="module")
def case():
    return simulated(PLAIN, 24)


def changed(case, change):
    views = [replace(view, images={"cam": change(index, view.images["cam"])}) for index, view in enumerate(case.views)]
    return replace(case, views=views)


def failures(fit):
    return {finding.code for finding in fit.findings if finding.severity == "failure"}


@pytest.mark.parametrize("model", LENS_ORDER)
def test_every_model_fits_a_plain_lens(case, model):
    fit = case.fit(model=model)
    assert fit.camera.model == model
    assert not failures(fit)
    # Two of the models lack the lens's decentring.
    assert case.error(fit.camera) < (0.6 if model in ("fisheye", "omnidirectional") else 0.25)


def test_auto_takes_the_simplest_model_in_a_tie(case):
    fit = case.fit()
    assert (fit.camera.model, fit.findings, fit.flex) == ("standard", [], {})
    assert len(fit.models) > 4
    assert fit.sigma == pytest.approx(0.1, rel=0.05)


def test_auto_takes_a_richer_model_that_is_needed(case):
    def through_a_prism(_, seen):
        x, y = ((seen.pixels - (TRUE_LENS.cx, TRUE_LENS.cy)) / TRUE_LENS.fx).T
        prism = np.outer((x * x + y * y) ** 2, (40, -25))
        return BoardInImage(seen.ids, seen.pixels + prism)

    assert changed(case, through_a_prism).fit().camera.model == "thin_prism"


@pytest.mark.parametrize(
    ("lens", "field_deg", "distances", "model"),
    [
        (plain_lens, 10, (10, 20), "standard"),
        (plain_lens, 90, (1, 2), "standard"),
        (fisheye_lens, 130, (0.7, 1.5), "fisheye"),
        (fisheye_lens, 200, (0.6, 1.5), "fisheye"),
    ],
)
@pytest.mark.slow
def test_no_focal_guess_is_needed(lens, field_deg, distances, model):
    case = simulated(SimulatedCamera(lens(np.random.default_rng(1), field_deg=field_deg)), 24, distances=distances)
    fit = case.fit()
    assert (fit.camera.model, len(fit.sightings)) == (model, 24)
    assert case.error(fit.camera) < 0.5


def test_exact_corners_give_the_exact_lens():
    fit = simulated(replace(PLAIN, corner_noise=0), 12).fit()
    np.testing.assert_allclose(fit.camera.parameters, TRUE_LENS.parameters, atol=1e-3)


def test_wild_corners_and_views_are_dropped(case):
    rng = np.random.default_rng(0)

    def spoil(index, seen):
        pixels = seen.pixels.copy()
        pixels[index] += (7, -25)
        if index == 5:
            return BoardInImage(seen.ids[:3], pixels[:3])
        return BoardInImage(seen.ids, rng.permutation(pixels) if index in (0, 9) else pixels)

    fit = changed(case, spoil).fit()
    assert {dropped.view for dropped in fit.dropped} == {"0000", "0005", "0009"}
    assert fit.outlier_corners == 21
    assert case.error(fit.camera) < 0.25


def test_each_of_two_boards_has_its_own_flex():
    boards = BOARD, make_board(chessboard(6, 5, 0.09))
    case = simulated(PLAIN, 30, boards=boards, bow=0.02, distances=(1.2, 2.5))
    fit = case.fit(model="standard")
    for board in boards:
        np.testing.assert_allclose(fit.flex[board.name], (0.02 * board.pattern_size[0] ** 2 / 4, 0, 0), atol=3e-4)
    assert case.error(fit.camera) < 0.3


def test_left_out_errors_are_those_of_true_refits():
    case = simulated(PLAIN, 6, seed=3)
    fit = case.fit(model="standard")
    for index, view in enumerate(case.views):
        rest = replace(case, views=case.views[:index] + case.views[index + 1 :]).fit(model="standard")
        misses = replace(case, views=[view]).misses(rest.camera)
        assert fit.view_left_out_rms[view.name] == pytest.approx(rms(misses), rel=0.03)


@pytest.mark.slow
def test_stated_uncertainty_matches_the_scatter_over_repeats():
    scores, map_ratios = [], []
    for seed in range(20):
        fit = simulated(PLAIN, 12, seed).fit(model="standard")
        scores.append((fit.camera.parameters - TRUE_LENS.parameters) / np.sqrt(np.diag(fit.covariance)))
        map_ratios.append(far_errors(fit) / fit.uncertainty.ravel())
    assert 0.75 < rms(scores) < 1.15
    assert 0.7 < np.sqrt(np.nanmean(np.square(map_ratios))) < 1.2


def far_errors(fit):
    """Over the uncertainty map's grid, after the turn that best aligns the pixels where boards were seen."""
    seen, grid = fit.adjustment.term.pixels, pixel_grid(fit.camera.image_size, 24).reshape(-1, 2)
    turn = Rotation.align_vectors(fit.camera.unproject(seen), PLAIN.lens.rays(seen))[0]
    return np.linalg.norm(fit.camera.project(turn.apply(PLAIN.lens.rays(grid))) - grid, axis=1)


def test_advice_points_at_the_unseen_side():
    fit = simulated(PLAIN, 20, region=(0.05, 0.45), distances=(2, 3)).fit()
    assert fit.next_poses[0].place == "bottom right"
    assert fit.uncertainty[-2, -2] > 5 * fit.uncertainty[4, 6]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"count": 20, "tilt": 0}, "no_tilt"),
        ({"count": 20, "region": (0.42, 0.58), "distances": (4, 6)}, "coverage"),
        ({"count": 3}, "too_few_views"),
        ({"count": 0}, "too_few_views"),
    ],
)
@pytest.mark.parametrize("model", ["auto", "windshield"])
@pytest.mark.slow
def test_views_that_fix_nothing_fail_and_say_what_to_capture(options, code, model, tmp_path):
    fit = simulated(PLAIN, **options).fit(model=model)
    assert code in failures(fit)
    assert all(finding.advice for finding in fit.findings)
    assert fit.camera is None or np.isfinite(fit.camera.parameters).all()
    if model == "auto":
        write_report(Page("", Verdict(), [camera_section("cam", fit)], camera_figures(fit)), tmp_path)
        assert json.loads((tmp_path / "report.json").read_text())["views"] == len(fit.sightings)


@pytest.mark.parametrize("scale", [1e-9, 800, 1e12])
def test_corners_that_are_noise_fail(scale):
    rng = np.random.default_rng(0)
    views = [View(str(i), 0, {"cam": BoardInImage(np.arange(20), scale * rng.random((20, 2)))}) for i in range(6)]
    assert failures(replace(simulated(PLAIN, 0), views=views).fit())


def test_a_known_lens_is_held_and_not_doubted(case):
    fit = case.fit(known=TRUE_LENS)
    assert fit.camera is TRUE_LENS
    assert (fit.fitted, fit.findings, fit.priors, len(fit.poses)) == (False, [], [], 24)
    assert "held fixed" in camera_section("cam", fit).blocks[0]


@pytest.mark.parametrize("wrong", [{"fx": 1.05 * TRUE_LENS.fx, "fy": 1.05 * TRUE_LENS.fy}, {"distortion": np.zeros(5)}])
def test_wrong_intrinsics_are_doubted(case, wrong):
    assert [finding.code for finding in case.fit(known=replace(TRUE_LENS, **wrong)).findings] == ["intrinsics"]
