from dataclasses import replace

import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.optim.least_squares import State
from rigcal.registration.stereo import pair as unknown
from rigcal.registration.stereo.adoption import compare
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.essential import essential_rotations
from rigcal.registration.stereo.observability import Freedom
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.registration.stereo.refinement import parameters_of
from rigcal.registration.stereo.reprojection import CHANGE, Reprojection
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import fisheye_lens
from rigcal.simulation.stereo_drives import SimulatedPair, matched_frame, road_pair, world_from_left
from rigcal.workflows.stereo_monitor import StereoMonitor

KNOCK = (0.4, -0.5, 0.3)


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def proposed(pair, truths, rng, method="three-view", lenses="focal", **drive):
    calibrator = OnlineCalibrator(cases.pair_from(pair), method, lenses)
    cases.drive(calibrator, truths, rng, **drive)
    proposal = calibrator.propose()
    estimate = proposal.fit.estimate
    return proposal, calibrator.pair.changed(estimate.change), parameters_of(estimate)


@pytest.mark.parametrize(
    ("method", "zoom", "frames"),
    [("three-view", (1, 1.02), 15), ("three-view", (1.02, 1.02), 20), ("filter", (1, 1.02), 20)],
)
@pytest.mark.slow
def test_three_views_with_navigation_recover_the_angles_and_focal_lengths(rng, method, zoom, frames):
    pair = road_pair(rng)
    truth = pair.knocked(KNOCK).zoomed(*zoom)
    proposal, mended, _ = proposed(pair, [truth] * frames, rng, method, navigation=True)
    angle, focal = cases.errors_of(mended, truth)
    assert proposal.trial.better
    assert "navigation" in proposal.fit.sources
    assert angle < 0.05
    assert focal < 0.3
    assert mended.baseline == pytest.approx(proposal.pair.baseline, abs=1e-12)


def test_two_views_mend_pitch_and_roll_and_hold_the_yaw(rng):
    pair = road_pair(rng)
    calibrator, truth = OnlineCalibrator(cases.pair_from(pair), "two-view"), pair.knocked((0.5, 0.2, 0.5))
    for frame in range(6):
        calibrator.see(frame, replace(own := matched_frame(truth, frame, rng), following=own.following * np.nan))
    parameters = parameters_of(calibrator.propose().fit.estimate)
    assert [parameters[name].change for name in ("pitch_deg", "roll_deg")] == pytest.approx([0.5, 0.5], abs=0.02)
    assert (parameters["yaw_deg"].status, parameters["yaw_deg"].change) == ("unobserved", 0)


@pytest.mark.slow
def test_with_distant_scenery_the_filter_stays_bounded_and_says_what_it_cannot_see(rng):
    pair = road_pair(rng)
    truth = pair.knocked((0.3, 0, 0.3))
    _, mended, parameters = proposed(pair, [truth] * 60, rng, "filter", ranges=cases.FAR_AWAY)
    assert np.less(cases.errors_of(mended, truth), (0.02, 0.01)).all()
    assert parameters["yaw_deg"].status == parameters["first_focal_percent"].status == "unobserved"
    assert 0.1 < parameters["yaw_deg"].sigma < 1


def test_an_unobserved_yaw_is_turned_back_from_beyond_infinity(rng):
    pair = road_pair(rng)
    proposal, mended, _ = proposed(pair, [truth := pair.knocked(KNOCK)] * 6, rng, ranges=cases.FAR_AWAY)
    assert proposal.trial.better
    assert cases.errors_of(mended, truth)[0] < 0.05


def test_the_filter_follows_a_slow_drift(rng):
    pair = road_pair(rng)
    truths = [pair.knocked((0.002 * frame, 0, 0)) for frame in range(30)]
    assert proposed(pair, truths, rng, "filter")[2]["pitch_deg"].change == pytest.approx(0.056, abs=0.01)


@pytest.mark.parametrize("method", ["three-view", "filter"])
@pytest.mark.slow
def test_after_a_knock_only_the_later_frames_count(rng, method):
    pair = road_pair(rng)
    proposal, mended, _ = proposed(pair, [pair] * 12 + [truth := pair.knocked(KNOCK)] * 7, rng, method)
    assert proposal.since == 12
    assert cases.errors_of(mended, truth)[0] < 0.05


def test_a_sound_calibration_is_not_replaced(rng):
    pair = road_pair(rng)
    assert not proposed(pair, [pair] * 9, rng, navigation=True)[0].trial.better


def test_a_worse_calibration_is_not_adopted_even_if_the_old_one_fails(rng):
    pair = road_pair(rng)
    frames = [matched_frame(pair, frame, rng) for frame in range(3)]
    old, worse, less_bad = (cases.pair_from(pair.knocked((pitch, 0, 0))) for pitch in (0.5, 0.8, 0.2))
    assert not compare(old, worse, frames, []).better
    assert not compare(old, less_bad, frames, []).better
    assert compare(old, cases.pair_from(pair), frames, []).better


def test_radial_distortion_moves_only_when_allowed(rng):
    pair = road_pair(rng)
    k1, *others = pair.right.lens.distortion
    truth = replace(pair, right=SimulatedCamera(replace(pair.right.lens, distortion=(k1 + 0.02, *others))))
    _, mended, parameters = proposed(pair, [truth] * 9, rng, lenses="all")
    assert mended.second.distortion[0] == pytest.approx(k1 + 0.02, abs=0.003)
    assert parameters["second_cx_px"].change == 0
    assert proposed(pair, [truth] * 3, rng, lenses="hold")[1].second.parameters == pytest.approx(
        cases.pair_from(pair).second.parameters
    )


def test_navigation_in_the_wrong_frame_is_not_used(rng):
    pair = road_pair(rng)
    calibrator, truth = OnlineCalibrator(cases.pair_from(pair)), pair.knocked(KNOCK)
    sideways = Transform.from_rotation_vector((0, 0, 0), (0.7, 0, 0))
    for frame in range(6):
        calibrator.see(frame, replace(matched_frame(truth, frame, rng), motion=sideways))
    fit = calibrator.propose().fit
    assert fit.navigation_contradicted
    assert np.less(cases.errors_of(calibrator.pair.changed(fit.estimate.change), truth), (0.05, 0.01)).all()


def test_fisheyes_one_above_the_other(rng):
    left, right = (SimulatedCamera(fisheye_lens(rng, (800, 700), 150)) for _ in range(2))
    pair = SimulatedPair(left, right, Transform.from_rotation_vector((0.01, 0.02, 0), (0.01, 0.4, 0)))
    proposal, mended, _ = proposed(pair, [truth := pair.knocked((3, -2, 4))] * 6, rng, ranges=(3, 30))
    assert proposal.trial.better
    assert cases.errors_of(mended, truth)[0] < 0.05


def test_the_essential_matrix_finds_a_large_turn_among_false_matches(rng):
    pair = road_pair(rng)
    truth = pair.knocked((10, -8, 14))
    rotations = essential_rotations(RayPairs.of(cases.pair_from(pair), matched_frame(truth, 0, rng, ranges=(2, 30))))
    assert len(rotations) == 2
    for rotation in rotations:
        assert np.degrees(truth.left_from_right.difference(Transform.from_parts(rotation))[0]) < 1


def test_the_gradient_of_the_three_view_and_range_constraints(rng):
    simulated = road_pair(rng)
    pair, matches = cases.pair_from(simulated), matched_frame(simulated, 0, rng, count=60)
    rays = RayPairs.of(pair, matches)
    good = (np.abs(rays.errors()) < 1) & np.isfinite(matches.following[:, 0])
    matches = replace(matches, ranges=1.01 / rays.inverse_ranges()).select(good)
    term = Reprojection(matches, rays.select(good), 0.3, np.zeros(len(matches), int), 0.5, 1.0)
    motion = (world_from_left(1).inverse() @ world_from_left(0)).matrix[None]
    sizes = np.minimum(Freedom.of(pair, "all").sound, 1.0)
    sizes[unknown.ROTATION] = 1e-3
    state = State({}, {CHANGE: rng.normal(0, sizes)}, motion)
    rows, layout = term.evaluate(state, True), state.layout(())
    analytic = 2 * np.einsum("nd,ndk->k", rows.residuals, np.concatenate([rows.d_global[CHANGE], rows.d_local], axis=2))
    for column, size in enumerate(1e-3 * np.append(sizes, [1e-3] * 6)):
        step = size * np.eye(unknown.SIZE + 6)[column]
        ahead, behind = (
            term.evaluate(state.retracted(layout, own[:-6], own[None, -6:]), False).squares.sum()
            for own in (step, -step)
        )
        assert (ahead - behind) / 2 == pytest.approx(analytic[column] * size, rel=0.05, abs=2e-3), column


@pytest.mark.slow
def test_seven_markers_over_five_frames_are_as_accurate_as_their_covariance_says():
    squares = []
    for seed in range(25):
        truth, watcher, frames = cases.marker_case(seed)
        states = [watcher.update_markers(*frame).state for frame in frames]
        refined = watcher.refine()
        assert (states[-1], refined.adopted) == ("decalibrated", True)
        error = local_coordinates(truth.left_from_right, refined.calibration.transform("left", "right"))[:3]
        assert np.degrees(np.linalg.norm(error)) < 0.5
        squares.append(error @ np.linalg.solve(refined.covariance[:3, :3], error))
    assert 0.7 < np.sqrt(np.mean(squares) / 3) < 1.4


def test_markers_tell_which_camera_turned():
    truth, _, frames = cases.marker_case(0)
    turned_left = Transform.from_rotation_vector(np.radians([5, 12, -10])) @ truth.left_from_right
    watcher = StereoMonitor(cases.calibration_from(replace(truth, left_from_right=turned_left)))
    for frame in frames:
        watcher.update_markers(*frame)
    refined = watcher.refine()
    angle, distance = refined.calibration.transform("left", "right").difference(truth.left_from_right)
    assert refined.cameras == ("right", "left")
    assert np.degrees(angle) < 0.3
    assert distance < 0.003


def test_markers_that_belong_to_other_frames_decide_nothing():
    _, watcher, frames = cases.marker_case(0, off_deg=0)
    states = {
        watcher.update_markers(own[0], other[1]).state
        for own, other in zip(frames, frames[2:] + frames[:2], strict=True)
    }
    assert states == {"undecided"}
    assert not watcher.refine().adopted
