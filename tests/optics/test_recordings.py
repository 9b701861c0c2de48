import pytest

from benchmarks.camera_cases import left_out_against_opencv, recorded, traced
from rigcal.arrays import rms


@pytest.mark.parametrize(("side", "model", "limit"), [("inside", "windshield", 0.17), ("outside", "standard", 0.15)])
@pytest.mark.slow
def test_the_traced_windshield(data, side, model, limit):
    case = traced(data, side)
    fit = case.fit()
    assert (fit.camera.model, fit.findings) == (model, [])
    assert case.error(fit.camera) < limit


@pytest.mark.slow
def test_the_fisheye_that_opencv_cannot_start(data):
    case = recorded(data, "fisheye-ocam/*.jpg")
    fit = case.fit()
    assert (fit.camera.model, len(fit.sightings)) == ("fisheye", 15)
    assert rms(case.misses(fit.camera)) < 0.65


@pytest.mark.parametrize("pattern", ["chess-opencv-stereo/left*.jpg", "corner-files/*.vnl"])
@pytest.mark.slow
def test_left_out_views_are_predicted_as_well_as_by_opencv(data, pattern):
    ours, theirs = left_out_against_opencv(recorded(data, pattern))
    assert ours < 1.01 * theirs
