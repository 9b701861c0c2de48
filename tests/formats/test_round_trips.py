from dataclasses import replace

import numpy as np
import pytest

from rigcal.errors import InputError
from rigcal.formats.exchange.frames import renamed
from rigcal.geometry.transform import BODY_FROM_OPTICAL
from rigcal.models.lidar import Beam, Lidar
from rigcal.workflows.exporting import FORMATS
from tests.formats.rigs import assert_same_camera, assert_same_geometry, car, exported, imported, random_rig, random_row
from tests.optics.cameras import CAMERAS

READ_BACK = [name for name in FORMATS if name not in ("mcap", "kitti")]
HOSTILE = ["a b", "it's", '"quoted"', "<x>&amp;", "${y} $$(z)", "a: #b", "../../up", "007", "null", "café\\n", "--"]
HOSTILE += ["$(find x)", "a\nb", "/slash", "a:=b"]
REFUSED = {
    "urdf": {"a\nb"},
    "opencv": {"a\nb"},
    "ros2": {"--", "/slash", "a:=b"},
    "ros1": {"--", "/slash", "a:=b", "a\nb", "$(find x)", "${y} $$(z)"},
}


def assert_survives(rig, folder, to):
    exported(rig, folder, to)
    back = imported(folder)
    assert_same_geometry(rig, back, rig.cameras if to == "kalibr" else rig.tree.frames)
    for name, camera in {} if to == "urdf" else rig.cameras.items():
        assert_same_camera(camera, back.camera(name))


@pytest.mark.parametrize("to", READ_BACK)
def test_random_trees_survive(to, tmp_path):
    for seed in range(10):
        assert_survives(random_rig(seed, 0 if to == "nuscenes" else 4), tmp_path / str(seed), to)


def test_random_rows_of_cameras_survive_kitti(tmp_path):
    for seed in range(10):
        rig, folder = random_row(seed), tmp_path / str(seed)
        exported(rig, folder, "kitti")
        names = {name: f"cam{index}" for index, name in enumerate(rig.cameras)}
        names |= dict.fromkeys([frame for frame in rig.tree.frames if frame not in rig.cameras][:1], "velodyne")
        assert_same_geometry(rig, imported(folder), names, names)
        # The object file holds the rectified cameras: turned, and in the same places.
        rectified = imported(folder / "calib/000000.txt", image_size=(1280, 800))
        for name in rig.cameras:
            place = rectified.transform("velodyne", names[name]).translation
            np.testing.assert_allclose(place, rig.transform("lidar", name).translation, atol=1e-9)
        for name, camera in rig.cameras.items():
            assert_same_camera(camera, imported(folder).camera(names[name]))


@pytest.mark.parametrize("to", READ_BACK)
def test_odd_names_stay_text_or_are_refused(to, tmp_path):
    plain = replace(car(), cameras={"left": random_rig(0, 0).cameras.popitem()[1]})
    for index, name in enumerate(HOSTILE):
        rig, folder = renamed(plain, {"left": name}), tmp_path / "out" / str(index)
        if name in REFUSED.get(to, ()):
            with pytest.raises(InputError, match="--rename"):
                exported(rig, folder, to)
            assert not folder.exists()
        else:
            assert_survives(rig, folder, to)
    assert all(path.is_dir() for path in [*tmp_path.iterdir(), *(tmp_path / "out").iterdir()])


def test_names_that_differ_only_in_odd_characters_get_their_own_files(tmp_path):
    assert_survives(renamed(car(), {"left": "cam/a", "right": "Cam a"}), tmp_path, "ros2")


def test_json_holds_every_model(tmp_path):
    lidar = Lidar(0.017, (Beam(0.1, 1e-3, -1e-3, 0.002),))
    rig = replace(car(CAMERAS["windshield"], CAMERAS["omnidirectional"]), lidars={"lidar": lidar})
    assert_survives(rig, tmp_path, "json")
    back = imported(tmp_path)
    assert back.lidar("lidar") == lidar
    assert back.time_offsets == rig.time_offsets


@pytest.mark.parametrize(("to", "model"), [("ros1", "rational"), ("opencv", "complete"), ("kalibr", "fisheye")])
def test_richer_models_survive_where_the_format_has_them(to, model, tmp_path):
    assert_survives(car(CAMERAS[model], CAMERAS["fisheye"]), tmp_path, to)


def test_root_names_and_body_frames(cli, tmp_path):
    rig = car()
    rig.save(tmp_path / "c.yaml")
    options = "--root", "imu", "--rename", "imu=base_link", "--rename", "left=left_optical_frame"
    assert cli("export", tmp_path / "c.yaml", "--to", "URDF", "-o", tmp_path / "a", *options).exit_code == 0
    back = imported(tmp_path / "a")
    assert back.tree.root == "base_link"
    assert_same_geometry(rig, back, rig.tree.frames, {"imu": "base_link", "left": "left_optical_frame"})
    np.testing.assert_allclose(
        back.transform("left_link", "left_optical_frame").matrix, BODY_FROM_OPTICAL.matrix, atol=1e-9
    )
    np.testing.assert_allclose(back.transform("lidar", "right_link").rpy, (0.01, 0.02, 0.015), atol=1e-9)
    cli("export", tmp_path / "c.yaml", "--to", "urdf", "-o", tmp_path / "b", "--no-body-frames")
    assert set(imported(tmp_path / "b").tree.frames) == set(rig.tree.frames)


def test_two_camera_infos_alone_give_the_stereo_transform(tmp_path):
    exported(car(), tmp_path, "ros2")
    assert_same_geometry(car(), imported([tmp_path / "right.yaml", tmp_path / "left.yaml"]), ["left", "right"])


def test_kalibr_keeps_the_imu_and_the_time_shift(tmp_path):
    exported(car(), tmp_path, "kalibr")
    back = imported(tmp_path)
    assert_same_geometry(car(), back, ["left", "right", "imu"])
    assert back.time_offsets == {"left": 0.004}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--to", "urfd"], "Did you mean 'urdf'"),
        (["--to", "urdf", "--root", "lydar"], "Did you mean 'lidar'"),
        (["--to", "urdf", "--rename", "left=right"], "Two frames would be named 'right'"),
        (["--to", "urdf", "--rename", "left"], "OLD=NEW"),
        (["--to", "kitti", "--camera", "lft"], "Did you mean 'left'"),
        (["--to", "ros2", "--update", "robot.urdf"], "--to urdf"),
    ],
)
def test_bad_options_name_the_cure(cli, tmp_path, options, message):
    car().save(tmp_path / "c.yaml")
    result = cli("export", tmp_path / "c.yaml", "-o", tmp_path / "out", *options)
    assert (result.exit_code, message in result.output) == (2, True)
