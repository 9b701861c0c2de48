import shutil

import numpy as np
import pytest

import rigcal
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.rigs import camera_and_lidar
from rigcal.workflows.detection import detector
from tests.rig.helpers import assert_accurate, edited, record, report


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    camera = SimulatedCamera(plain_lens(np.random.default_rng(0), (800, 500)))
    return record(tmp_path_factory.mktemp("images"), camera_and_lidar(9, camera=camera), views=10, seed=9, images=True)


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original[1].parent, tmp_path / "my données") / "rig.yaml"


def camera(content):
    return content["sensors"]["camera"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: camera(c).update(data="nowhere"), ["nowhere"]),
        (lambda c: camera(c).update(intrinsics="lost.yaml"), ["lost.yaml", "no such file"]),
        (lambda c: camera(c).update(intrinsic={}), ["unknown key 'intrinsic'", "'intrinsics'"]),
        (lambda c: camera(c).update(model="fishey"), ["sensors.camera.model", "'fisheye'"]),
        (lambda c: c.update(root="camra"), ["root", "'camera'"]),
        (lambda c: (c.pop("target"), camera(c).pop("intrinsics")), ["no `target`", "`intrinsics`"]),
        (lambda c: c.update(target={"type": "chessboard", "inner_corners": [9, 6], "square": 0.1}), ["[8, 5]"]),
        (lambda c: c["target"].update(square=100), ["millimetres"]),
        (lambda c: camera(c)["intrinsics"].update(image_size=[1600, 1000]), ["1600x1000", "800x500"]),
        (lambda c: camera(c)["intrinsics"].update(cx=800, cy=500), ["another image size", "800x500"]),
    ],
)
@pytest.mark.slow
def test_bad_input_names_its_cause(path, cli, change, words):
    outcome = cli("calibrate", edited(path, change), "-o", path.parent / "out")
    assert outcome.exit_code == 2
    assert all(word in outcome.output for word in words), outcome.output
    assert not (path.parent / "out").exists()


def test_a_missing_rig_file(tmp_path, cli):
    outcome = cli("calibrate", tmp_path / "rig.yaml", "-o", tmp_path)
    assert outcome.exit_code == 2
    assert "rig.yaml: no such file" in outcome.output


@pytest.mark.slow
def test_unreadable_files_are_named_and_skipped(original, path, cli):
    (path.parent / "camera" / "002.jpg").write_bytes(b"not a picture")
    (path.parent / "lidar" / "005.pcd").write_bytes(b"# .PCD\nFIELDS")
    outcome = cli("calibrate", path, "-o", path.parent)
    assert outcome.exit_code == 0
    assert "002.jpg" in outcome.output
    assert "005.pcd" in outcome.output
    assert {(one["view"], one["sensor"]) for one in report(path.parent)["dropped"]} == {
        ("002", "camera"),
        ("005", "lidar"),
    }
    assert_accurate(rigcal.load(path.parent / "calibration.yaml"), original[0], degrees=0.2, millimetres=10)


@pytest.mark.slow
def test_only_a_changed_file_is_searched_again(path, monkeypatch):
    first = rigcal.calibrate(path)
    searched = []
    for name in ("find_boards_in_image", "find_board_in_scan"):
        real = getattr(detector, name)
        monkeypatch.setattr(detector, name, lambda *given, real=real: searched.append(real) or real(*given))
    again = rigcal.calibrate(path)
    assert not searched
    assert np.array_equal(again.transform("camera", "lidar").matrix, first.transform("camera", "lidar").matrix)

    with (path.parent / "lidar" / "004.pcd").open("r+b") as scan:
        scan.seek(-2000, 2)
        scan.write(bytes(1000))
    rigcal.calibrate(path, method="pnp")
    assert len(searched) == 1


@pytest.mark.slow
def test_a_sensors_name_stays_text_in_every_output(path, cli):
    name = '<script>$\\x$ "a": #b \x1b[31m'
    renamed = edited(path, lambda content: content["sensors"].update({name: content["sensors"].pop("camera")}))
    outcome = cli("calibrate", renamed, "-o", path.parent)
    assert outcome.exit_code == 0
    assert "\\x1b[31m" in outcome.output
    assert "<script>" not in (path.parent / "report.html").read_text()
    assert name in rigcal.load(path.parent / "calibration.yaml").cameras
