from collections import Counter

import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from rigcal.features.feature_map import FeatureMap
from rigcal.features.matches import Matches
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.simulation.stereo_drives import matched_frame, road_pair


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("turn", [(0.2, 0, 0), (-0.2, 0, 0), (0, 0, 0.2), (0, 0, -0.2)])
def test_a_knock_is_flagged_within_five_frames(rng, turn):
    pair = road_pair(rng, (640, 280))
    states = cases.drive(OnlineCalibrator(cases.pair_from(pair)), [pair] * 10 + [pair.knocked(turn)] * 8, rng)
    assert set(states[:10]) == {"ok"}
    assert set(states[14:]) == {"decalibrated"}


def test_a_knock_below_every_absolute_bound_shows_against_the_healthy_frames(rng):
    pair = road_pair(rng)
    knocked = [pair.knocked((0, 0, 0.11))] * 6
    assert cases.drive(OnlineCalibrator(cases.pair_from(pair)), knocked, rng)[-1] == "ok"
    assert cases.drive(OnlineCalibrator(cases.pair_from(pair)), [pair] * 6 + knocked, rng)[-1] == "decalibrated"


@pytest.mark.parametrize(("turn", "zoom"), [((0.2, 0, 0), 1), ((0, 0, 0.2), 1), ((12, -9, 15), 1), ((0, 0, 0), 1.02)])
def test_a_calibration_that_is_wrong_from_the_start_is_caught(rng, turn, zoom):
    pair = road_pair(rng)
    states = cases.drive(OnlineCalibrator(cases.pair_from(pair)), [pair.knocked(turn).zoomed(1, zoom)] * 3, rng)
    assert set(states) == {"decalibrated"}


@pytest.mark.slow
def test_no_false_alarm_in_two_thousand_frames(rng):
    pair = road_pair(rng)
    states = Counter(cases.long_drive(OnlineCalibrator(cases.pair_from(pair)), pair, rng))
    assert set(states) == {"ok", "undecided"}
    assert states["ok"] > 1500


def test_an_alarm_outlasts_a_blank_stretch_and_ends_through_recovering(rng):
    pair = road_pair(rng)
    calibrator = OnlineCalibrator(cases.pair_from(pair))
    cases.drive(calibrator, [pair.knocked((0.3, 0, 0))] * 5, rng)
    assert set(cases.drive(calibrator, [pair] * 8, rng, count=10)) == {"undecided"}
    assert cases.drive(calibrator, [pair] * 8, rng) == ["decalibrated"] * 2 + ["recovering"] * 5 + ["ok"]


def test_matches_that_agree_on_nothing_decide_nothing(rng):
    junk = Matches.of(*rng.uniform(0, 550, (2, 300, 2)))
    assert OnlineCalibrator(cases.pair_from(road_pair(rng))).see(0, junk).state == "undecided"


def test_the_map_is_bounded_spans_the_drive_and_favours_old_tracks(rng):
    matches = matched_frame(road_pair(rng), 0, rng, count=800)
    matches.ages[::5] = 9
    kept = FeatureMap(capacity=20)
    for number in range(400):
        kept.add(number, matches)
    numbers = list(kept.frames)
    assert len(numbers) == 20
    assert numbers[-8:] == list(range(392, 400))
    assert np.diff(numbers).max() < 80
    assert len(kept.frames[399]) == 200
    assert (kept.frames[399].ages == 9).mean() > 0.6
