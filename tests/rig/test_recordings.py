import numpy as np
import pytest
import yaml

import rigcal
from benchmarks.real_rigs import dense_gap, part_of, score, split_gaps
from tests.rig.helpers import codes, knocked, report

pytestmark = pytest.mark.slow


def test_acfr_whole_and_checked(data, tmp_path):
    result = rigcal.calibrate(data / "acfr-vlp16" / "rig.yaml")
    figures = score(data, "acfr-vlp16", result)
    assert figures["plane_mm"] <= 8
    assert figures["across_mm"] <= 1
    assert result.verdict.level == "good"
    assert "lens_limits_planes" in [finding.code for finding in result.verdict.findings]

    new = range(3, 37, 6)
    earlier = rigcal.calibrate(part_of(data, "acfr-vlp16", tmp_path / "earlier", set(range(1, 40, 2)) - set(new)))
    path = part_of(data, "acfr-vlp16", tmp_path / "new", new)
    assert rigcal.check(path, earlier).trusted
    for step in np.diag(np.repeat([np.radians(0.5), 0.03], 3)):
        assert not rigcal.check(path, knocked(earlier, step, "cam")).trusted, step


@pytest.fixture(scope="module")
def halves(data):
    return split_gaps(data, "acfr-vlp16").values()


def test_the_halves_of_acfr_agree_on_all_eight_splits_and_know_how_well(halves):
    assert max(gap.degrees for gap in halves) <= 0.3
    assert max(gap.millimetres for gap in halves) <= 12
    assert max(gap.chi_square for gap in halves) <= 12.6


@pytest.mark.xfail(strict=True, reason="its given lens is off, and is held; the figures are in docs/accuracy.md")
@pytest.mark.parametrize(("figure", "limit"), [("degrees", 0.12), ("millimetres", 6)])
def test_the_median_gap_between_the_halves_of_acfr(halves, figure, limit):
    assert np.median([getattr(gap, figure) for gap in halves]) <= limit


@pytest.fixture(scope="module")
def stereo(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stereo")
    result = rigcal.calibrate(data / "stereo-vlp32" / "rig.yaml", folder)
    return result, score(data, "stereo-vlp32", result), folder


@pytest.mark.xfail(strict=True, reason="its given lenses are off, and are held; the figures are in docs/accuracy.md")
@pytest.mark.parametrize(("figure", "limit"), [("bias_mm", 1.5), ("plane_mm", 8)])
def test_what_stereo_vlp32_misses(stereo, figure, limit):
    assert stereo[1][figure] <= limit


def test_a_board_at_one_roll_whose_ink_does_not_show(data):
    result = rigcal.calibrate(data / "small-camera-vlp" / "rig.yaml")
    assert score(data, "small-camera-vlp", result)["outline_mm"] <= 14


def test_a_dense_scanner_whose_black_squares_return_nothing(data):
    degrees, millimetres = dense_gap(rigcal.calibrate(data / "dense-no-rings" / "rig.yaml"))
    assert degrees <= 1
    assert millimetres <= 25


def test_stereo_vlp32_and_its_swapped_intrinsics(data, stereo, tmp_path, cli):
    result, figures, folder = stereo
    assert figures["pattern_mm"] <= 3
    assert figures["outline_mm"] <= 7.5
    (board,) = report(folder)["boards"].values()
    assert np.linalg.norm(board["outline_off_centre_mm"]) == pytest.approx(10, abs=2)
    assert np.linalg.norm(result.transform("left", "right").translation) == pytest.approx(0.25, abs=0.003)

    # The rig stands still, so its scene says little of the focal length that both cameras share.
    for method in ("filter", "three-view"):
        refined = rigcal.refine(data / "stereo-vlp32" / "rig.yaml", result, method=method).calibration
        assert refined.camera("left").fx == pytest.approx(result.camera("left").fx, rel=0.005)
    assert rigcal.check(data / "stereo-vlp32" / "rig.yaml", refined).trusted

    outcome = cli("calibrate", data / "stereo-vlp32" / "rig-swapped-intrinsics.yaml", "-o", tmp_path)
    assert outcome.exit_code == 3
    assert "The intrinsics of left and right look swapped" in outcome.output


def test_the_garage_with_no_intrinsics_and_no_size(data, tmp_path):
    result = rigcal.calibrate(data / "garage-vlp16" / "rig.yaml", tmp_path)
    assert report(tmp_path)["left_out"]["joint"]["edge_mm"] <= 9
    assert score(data, "garage-vlp16", result, own_intrinsics_in=tmp_path)["outline_mm"] <= 9
    assert "focal_length_from_ranges" in codes(tmp_path, "note")


def test_the_garage_with_intrinsics_from_its_images_alone_owns_up_to_its_planes(data, tmp_path):
    source = data / "garage-vlp16"
    rig, reference = (yaml.safe_load((source / name).read_text()) for name in ("rig.yaml", "reference.yaml"))
    for sensor in rig["sensors"].values():
        sensor["data"] = str(source / sensor["data"])
    numbers = dict(zip(("fx", "fy", "cx", "cy"), reference["fx_fy_cx_cy"], strict=True))
    rig["sensors"]["cam"]["intrinsics"] = numbers | {"distortion": reference["distortion"]}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(rig))
    rigcal.calibrate(tmp_path / "rig.yaml", tmp_path)
    assert report(tmp_path)["left_out"]["joint"]["plane_mm"] == pytest.approx(20, abs=5)
    assert "left_out" in codes(tmp_path, "warning")


@pytest.mark.parametrize("name", ["rig.yaml", "rig-slip.yaml"])
def test_a_borderless_board_at_one_roll_does_not_slip(data, name):
    figures = score(data, "perspex-vlp16", rigcal.calibrate(data / "perspex-vlp16" / name))
    assert figures["slipped"] == 0
    assert figures["outline_mm"] <= 6
    assert figures["pattern_mm"] <= 2
