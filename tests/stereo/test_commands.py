import json

import cv2
import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from rigcal.errors import InputError
from rigcal.files.tables import read_table, write_csv
from rigcal.formats.calibration import load
from rigcal.simulation.stereo_drives import navigated
from rigcal.targets.marker_tables import read_marker_table
from rigcal.workflows.monitor import monitor
from rigcal.workflows.refine import refine

RIG = "sensors:\n  left: {type: camera, data: %s}\n  right: {type: camera, data: %s}\n"


@pytest.fixture
def folder(film, tmp_path):
    pair, images = film
    for at, side in enumerate(("left", "right")):
        (tmp_path / side).mkdir()
        for frame, own in enumerate(images[:7]):
            cv2.imwrite(str(tmp_path / side / f"{frame}.png"), own[at])
    (tmp_path / "rig.yaml").write_text(RIG % ("left", "right"))
    cases.calibration_from(pair).save(tmp_path / "sound.yaml")
    cases.calibration_from(pair.knocked((0.4, 0.3, -0.4))).save(tmp_path / "knocked.yaml")
    return tmp_path


def codes(result):
    return {finding.code for finding in result.verdict.findings}


@pytest.mark.slow
def test_monitor_alarms_and_refine_mends(film, folder, cli):
    rig, knocked, mended = folder / "rig.yaml", folder / "knocked.yaml", folder / "out" / "calibration.yaml"
    rng = np.random.default_rng(0)
    np.savetxt(folder / "poses.txt", [navigated(frame, rng).matrix[:3].ravel() for frame in range(7)])
    rig.write_text(rig.read_text() + "  gnss: {type: navigation, data: poses.txt}\n")
    assert cli("monitor", rig, knocked, "-o", folder / "health").exit_code == 3
    assert read_table(folder / "health" / "health.csv", ["state"]).text("state") == ["decalibrated"] * 7
    assert cv2.imread(str(folder / "health" / "health.png")).std() > 0
    assert cli("refine", rig, knocked, "-o", mended.parent, "--method", "filter").exit_code == 0
    assert np.abs(cases.angles_deg(film[0].left_from_right, load(mended).transform("left", "right"))).max() < 0.05
    assert "navigation" in json.loads((mended.parent / "report.json").read_text())["sources"]
    assert read_table(mended.parent / "track.csv", ["pitch_deg"]).numbers("pitch_deg")[-1] == pytest.approx(
        -0.4, abs=0.05
    )
    assert monitor(rig, mended).verdict.level == "good"


@pytest.mark.slow
def test_refine_writes_a_sound_calibration_unchanged_and_never_over_its_input(folder, cli):
    done = cli("refine", folder / "rig.yaml", folder / "sound.yaml", "-o", folder)
    assert done.exit_code == 0
    assert "Nothing better" in done.output
    written = (folder / "calibration.yaml").read_text()
    assert written == (folder / "sound.yaml").read_text()
    assert cli("refine", folder / "rig.yaml", folder / "calibration.yaml", "-o", folder).exit_code == 2
    assert (folder / "calibration.yaml").read_text() == written


@pytest.mark.slow
def test_swapped_cameras_cannot_be_mended(film, folder, cli):
    for side in ("left", "right"):
        for frame in range(3, 7):
            (folder / side / f"{frame}.png").unlink()
    (folder / "rig.yaml").write_text(RIG % ("right", "left"))
    assert cli("refine", folder / "rig.yaml", folder / "sound.yaml", "-o", folder / "out").exit_code == 3
    written = load(folder / "out" / "calibration.yaml")
    assert written.transform("left", "right").matrix == pytest.approx(film[0].left_from_right.matrix)
    assert not written.verdict.trusted


def test_masked_footage_cannot_be_checked_and_a_damaged_frame_is_skipped(folder):
    mask = np.zeros((240, 560), np.uint8)
    mask[:20, 250:300] = 255
    cv2.imwrite(str(folder / "mask.png"), mask)
    (folder / "left" / "3.png").write_bytes(b"cut off")
    (folder / "rig.yaml").write_text(RIG % ("left, mask: mask.png", "right"))
    with pytest.warns(UserWarning, match=r"3\.png"):
        refined = refine(folder / "rig.yaml", folder / "knocked.yaml", folder / "out")
    assert (refined.adopted, refined.verdict.level, codes(refined)) == (False, "caution", {"stereo_undecided"})


def test_marker_tables_as_the_cameras_data(tmp_path):
    truth, watcher, frames = cases.marker_case(1)
    for at, side in enumerate(("left", "right")):
        rows = [(number, *pixel) for number, frame in enumerate(frames) for pixel in frame[at]]
        write_csv(tmp_path / f"{side}.csv", ("frame", "u", "v"), rows)
    (tmp_path / "rig.yaml").write_text(RIG % ("left.csv", "right.csv"))
    assert codes(monitor(tmp_path / "rig.yaml", watcher.calibration)) == {"stereo_decalibrated"}
    mended = refine(tmp_path / "rig.yaml", watcher.calibration).calibration
    assert np.abs(cases.angles_deg(truth.left_from_right, mended.transform("left", "right"))).max() < 0.3
    assert monitor(tmp_path / "rig.yaml", mended).verdict.trusted


def test_marker_tables_from_spreadsheets_and_damaged_ones(tmp_path):
    path, text = tmp_path / "markers.csv", "Frame;Time (s);U;V\r\n1;0,5;10,5;20\r\n1;0,5;30;40\r\n2;0,6;;\r\n"
    path.write_text(text, encoding="utf-16")
    samples, frames = read_marker_table(path, (100, 100))
    assert [(sample.name, sample.host_time) for sample in samples] == [("1", 0.5), ("2", 0.6)]
    assert [frame.tolist() for frame in frames] == [[[10.5, 20], [30, 40]], []]
    with pytest.raises(InputError, match="line 3: the marker lies outside"):
        read_marker_table(path, (25, 25))
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        damaged = np.frombuffer(text.encode(), np.uint8)[: rng.integers(1, len(text) + 1)].copy()
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        path.write_bytes(damaged.tobytes())
        try:
            assert all(np.isfinite(frame).all() for frame in read_marker_table(path, (100, 100))[1])
        except InputError:
            refused += 1
    assert 0 < refused < 200


@pytest.mark.slow
def test_kitti_holds_as_published_and_not_once_turned(data, tmp_path):
    rig = cases.kitti_rig(data, tmp_path)
    assert {frame.state for frame in monitor(rig, cases.kitti_calibration(data)).frames} == {"ok"}
    assert not monitor(rig, cases.kitti_calibration(data, (0.5, 0, 0.5))).verdict.trusted


@pytest.mark.parametrize(
    ("turn", "method", "with_scan"),
    [
        ((0.5, 0, 0.5), "three-view", False),
        ((0.5, 0, 0.5), "two-view", False),
        ((0, 0.5, 0), "two-view", True),
        ((0, -0.5, 0), "three-view", True),
    ],
)
@pytest.mark.slow
def test_kitti_returns_to_its_published_angles(data, tmp_path, turn, method, with_scan):
    refined = refine(cases.kitti_rig(data, tmp_path, with_scan), cases.kitti_calibration(data, turn), method=method)
    published = cases.kitti_calibration(data).transform(*cases.KITTI)
    assert (np.abs(cases.angles_deg(published, refined.calibration.transform(*cases.KITTI))) < (0.08, 0.1, 0.08)).all()
    assert ("LiDAR" in refined.sources) == with_scan
