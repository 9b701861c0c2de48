import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from benchmarks.stereo_no_harm import OUTSIDE, focal_change, marker_run
from rigcal.simulation.stereo_drives import road_pair
from rigcal.workflows.stereo_monitor import StereoMonitor


@pytest.mark.parametrize(("scale", "method"), [(1.03, "three-view"), (0.97, "filter")])
@pytest.mark.slow
def test_navigation_that_is_off_in_scale_moves_no_sound_focal_length(scale, method):
    assert focal_change(0, scale, method) == 0


@pytest.mark.parametrize(("scale", "warns"), [(1, False), (1.03, True)])
def test_distances_that_differ_from_the_navigations_are_reported(scale, warns):
    rng = np.random.default_rng(0)
    pair = road_pair(rng)
    watcher = StereoMonitor(cases.calibration_from(pair))
    cases.drive(watcher._calibrator, [pair] * 6, rng, navigation=True, navigation_scale=scale)
    refined = watcher.refine()
    assert not refined.adopted
    assert ("stereo_scale" in {finding.code for finding in refined.verdict.findings}) == warns


def test_focal_lengths_that_are_a_little_off_do_not_pass_for_a_knock():
    assert [marker_run(seed, knock_deg=0, focal_error=0.003)[0] for seed in range(8)] == [0] * 8


@pytest.mark.slow
def test_six_leds_and_a_false_blob_mend_a_knock_within_the_covariance():
    angles, squares = np.transpose([marker_run(seed, knock_deg=3, false_blobs=1) for seed in range(14)])
    assert not ((angles > 0.3) & (squares > OUTSIDE)).any()
    assert np.median(angles) < 0.4


@pytest.mark.xfail(strict=True, reason="in this one flight of 80 the search pairs the LEDs at a false rotation")
def test_the_worst_flight_of_the_benchmark_ends_within_its_covariance():
    angle, square = marker_run(59, knock_deg=3, false_blobs=1)
    assert angle < 0.3 or square < OUTSIDE
