"""IMUs, INSs, antennas and the sensors' times, through export and import."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

from rigcal.errors import RigcalWarning
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.frames import renamed
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.workflows.exporting import FORMATS, export
from rigcal.workflows.importing import import_calibration
from tests.formats.rigs import assert_same_geometry, car, exported, imported
from tests.formats.test_other_readers import close


def vehicle():
    """No frame's name tells its kind."""
    rig = renamed(car(), {"imu": "xsens"})
    tree = rig.tree.attached("roof", Joint("lidar", Transform.from_rpy((0, 0, 0), (-0.6, 0, 0.1))), 4e-4 * np.eye(6))
    tree = tree.attached("oxts", Joint("lidar", Transform.from_rpy((0.01, 0, -1.5), (-0.8, 0.3, -0.8))))
    return replace(
        rig,
        tree=tree,
        lidars={"lidar": Lidar(origin=(1, 0, 1.8))},
        motion_frames={"roof": "gnss", "oxts": "ins", "xsens": "imu"},
        time_offsets={"left": 0.004, "xsens": -0.03, "oxts": 0.04, "navigation": 0.04},
        readout_times={"left": 0.02},
    )


@pytest.mark.parametrize("to", [name for name in FORMATS if name not in ("mcap", "kitti", "kalibr")])
def test_a_format_with_a_tree_has_them_all(tmp_path, to):
    exported(vehicle(), tmp_path, to)
    assert_same_geometry(vehicle(), imported(tmp_path), vehicle().tree.frames)


def test_renames_and_merges_keep_kinds_times_and_origins(tmp_path):
    exported(vehicle(), tmp_path / "json", "json", rename={"left": "front", "oxts": "navigation"})
    imported(tmp_path / "json", output=tmp_path / "own.yaml", rename={"front": "a", "roof": "b", "lidar": "c"})
    back = imported(tmp_path / "own.yaml")
    assert back.motion_frames == {"b": "gnss", "navigation": "ins", "xsens": "imu"}
    assert back.time_offsets == {"a": 0.004, "xsens": -0.03, "navigation": 0.04}
    assert (back.readout_times, back.lidar("c").origin) == ({"a": 0.02}, (1, 0, 1.8))


def test_a_camchain_takes_the_imu_and_its_shift_leads_to_the_imus_clock(tmp_path):
    exported(vehicle(), tmp_path, "kalibr")
    chain = yaml.safe_load((tmp_path / "camchain.yaml").read_text())
    close(chain["cam1"]["T_cam_imu"], vehicle().transform("right", "xsens").matrix)
    # At the true instant 10 s, the left camera stamps 9.996 and the IMU 10.03.
    close(9.996 + chain["cam0"]["timeshift_cam_imu"], 10.03)
    assert imported(tmp_path).motion_frames == {"xsens": "imu"}


def test_a_camchains_shifts_join_a_calibration_on_the_lidars_clock(tmp_path):
    exported(vehicle(), tmp_path, "kalibr")
    without_imu = renamed(car(), {"imu": "bracket"})
    without_imu.save(tmp_path / "own.yaml")
    assert import_calibration(tmp_path).time_offsets == pytest.approx({"left": 0.004, "xsens": -0.03})
    replace(without_imu, time_offsets={"left": 0.004, "right": 0.02}).save(tmp_path / "own.yaml")
    with pytest.warns(RigcalWarning, match="'right' 20.0 ms apart"):
        import_calibration(tmp_path)


def test_kitti_takes_the_ins(tmp_path):
    exported(vehicle(), tmp_path, "kitti")
    back = imported(tmp_path)
    assert_same_geometry(vehicle(), back, ["lidar", "oxts"], {"lidar": "velodyne", "oxts": "imu"})
    assert back.motion_frames == {"imu": "ins"}


def test_apollo_hangs_the_lidar_from_the_ins_and_gets_the_lever_arm(tmp_path):
    exported(vehicle(), tmp_path, "apollo")
    assert yaml.safe_load((tmp_path / "lidar_extrinsics.yaml").read_text())["header"]["frame_id"] == "oxts"
    arm = yaml.safe_load((tmp_path / "ant_imu_leverarm.yaml").read_text())["leverarm"]["primary"]
    ahead, left, up = vehicle().transform("oxts", "roof").translation
    close([*map(arm["offset"].get, "xyz")], (-left, ahead, up))
    close([*arm["uncertainty"].values()], 0.02)
    assert imported(tmp_path).motion_frames == {"oxts": "ins", "roof": "gnss"}


def lidar_on_novatel(folder):
    pose = yaml.safe_load((folder / "lidar_extrinsics.yaml").read_text())["transform"]
    return Transform.from_quaternion_xyzw([*map(pose["rotation"].get, "xyzw")], [*map(pose["translation"].get, "xyz")])


def test_apollos_ins_has_x_right_and_y_ahead_and_is_turned_only_once(tmp_path):
    tree = FrameTree("imu", {"lidar": Joint("imu", Transform.from_rpy((0, 0, 0.2), (1.0, 0.3, 1.4)))})
    with pytest.warns(RigcalWarning, match="'novatel' was turned"):
        export(Calibration(tree, motion_frames={"imu": "ins"}), tmp_path / "a", to="apollo", rename={"imu": "novatel"})
    pose = lidar_on_novatel(tmp_path / "a")
    close([*pose.translation, pose.rpy[2]], [-0.3, 1.0, 1.4, 0.2 + np.pi / 2])
    exported(import_calibration(tmp_path / "a"), tmp_path / "b", "apollo")
    close(lidar_on_novatel(tmp_path / "b").matrix, pose.matrix)

    # Without rigcal's own key it is a file of Apollo's.
    file = tmp_path / "a" / "lidar_extrinsics.yaml"
    file.write_text(file.read_text().partition("turned_from")[0])
    close(import_calibration(file, tmp_path / "own.yaml").transform("novatel", "lidar").matrix, pose.matrix)
    exported(import_calibration(tmp_path / "own.yaml"), tmp_path / "c", "apollo")
    close(lidar_on_novatel(tmp_path / "c").matrix, pose.matrix)


def test_apollos_intrinsics_may_name_the_cameras_parent(tmp_path):
    exported(car(), tmp_path, "apollo")
    parent = yaml.safe_load((tmp_path / "left_extrinsics.yaml").read_text())["header"]["frame_id"]
    file = tmp_path / "left_intrinsics.yaml"
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"header": {"frame_id": parent}}))
    assert set(imported(tmp_path).cameras) == {"left", "right"}


def test_an_output_that_is_one_of_the_folders_files_is_imported_first(tmp_path):
    exported(car(), tmp_path, "apollo")
    for _ in range(2):
        assert set(imported(tmp_path, output=tmp_path / "right_intrinsics.yaml").cameras) == {"left", "right"}
    assert "plumb_bob" in (tmp_path / "right_intrinsics.yaml.bak").read_text()


def test_apollos_own_lever_arms_name_no_frames(tmp_path):
    arms = {"primary": {"offset": {"x": 0, "y": -0.1, "z": 0.6}}, "secondary": {"offset": {"x": 0, "y": 1, "z": 0.6}}}
    (tmp_path / "arms.yaml").write_text(yaml.safe_dump({"leverarm": arms}))
    rig = import_calibration(tmp_path)
    assert rig.motion_frames == {"novatel": "ins", "gnss": "gnss", "gnss2": "gnss"}
    close(rig.transform("novatel", "gnss2").translation, (0, 1, 0.6))


def test_autowares_names_tell_the_kinds(tmp_path):
    exported(vehicle(), tmp_path, "autoware", rename={"xsens": "tamagawa/imu_link", "roof": "gnss_link"})
    assert imported(tmp_path).motion_frames == {"tamagawa/imu_link": "imu", "gnss_link": "gnss"}


def test_what_a_format_cannot_hold_is_named(tmp_path):
    with pytest.warns(RigcalWarning) as warned:
        export(vehicle(), tmp_path, to="urdf", root="roof")
    said = " ".join(str(one.message) for one in warned)
    assert all(part in said for part in ("+40.0 ms for 'oxts'", "readout time", "'roof' is a GNSS antenna"))
