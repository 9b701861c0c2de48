import random
import warnings
from dataclasses import replace

import numpy as np
import pytest

from rigcal.errors import InputError, RigcalWarning
from rigcal.formats.intrinsics import read_intrinsics
from rigcal.geometry.transform import Transform
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.exporting import FORMATS, export
from rigcal.workflows.importing import import_calibration
from tests.formats.rigs import (
    LEFT,
    RIGHT,
    SIZE,
    assert_same_camera,
    assert_same_geometry,
    car,
    exported,
    imported,
    quietly,
)

OCAM = """#polynomial coefficients for the DIRECT mapping function (ocam_model.ss in MATLAB)

5 -2.9e+02 0.0 1.1e-03 -6.0e-07 2.5e-09

#polynomial coefficients for the inverse mapping function

3 430.0 250.0 -10.0

#center: "row" and "column", starting from 0 (C convention)

390.5 512.25

#affine parameters "c", "d", "e"

1.002 -0.003 0.001

#image size: "height" and "width"

778 1032
"""
MRCAL = """# a comment
{'lensmodel': 'LENSMODEL_OPENCV4', 'intrinsics': [900, 905, 650, 390, -0.2, 0.06, 1e-3, -2e-3,],
 'extrinsics': [0, 0, 0.5, 1., 2, -3.,], 'imagersize': [1280, 800]}
"""
INI = "[image]\nwidth\n1280\nheight\n800\n[stereo/{}]\ncamera matrix\n{} 0 650\n0 905 390\n0 0 1\ndistortion\n{}\n"
OST = INI.format("left", 900, "-0.2 0.06 0.001 -0.002 0") + INI.format("right", 950, "0 0 0 0 0")
HILTI = "sensors:\n  lidar:\n    parent: imu\n    extrinsics: {quaternion: [0, 0, 0, 1], translation: [1, 2, 3]}\n"


def urdf(path, *joints):
    text = "".join(
        f'<joint name="j" type="fixed"><parent link="{parent}"/><child link="{child}"/><origin xyz="{x} 0 0"/></joint>'
        for parent, child, x in joints
    )
    path.write_text(f'<robot name="r">{text}</robot>')
    return path


def test_files_merge_by_renamed_frames(cli, tmp_path):
    car().save(tmp_path / "c.yaml")
    robot = urdf(tmp_path / "robot.urdf", ("base_link", "velodyne", 2))
    words = "import", tmp_path / "c.yaml", robot, "-o", tmp_path / "all.yaml"
    assert "nothing links these groups" in cli(*words).output
    assert cli(*words, "--rename", "robot.urdf:velodyne=lidar").exit_code == 0
    merged = imported(tmp_path / "all.yaml")
    assert merged.tree.root == "base_link"
    np.testing.assert_allclose(merged.transform("base_link", "left").translation, (2.5, 0.2, -0.3))
    assert_same_camera(LEFT, merged.camera("left"))


@pytest.mark.parametrize(
    ("joint", "message"),
    [
        (("c", "a", -2.05), "loop that does not close: it is 0.000 deg and 50.0 mm"),
        (("a", "b", 1.01), "does not close.*10.0 mm"),
        (("a", "c", 2.02), "'c' has two parents: 'b' in .*one.urdf and 'a' in .*two.urdf.*20.0 mm apart"),
        (("d", "c", 1), "'c' has two parents"),
    ],
)
def test_files_that_disagree_are_refused_with_the_mismatch(tmp_path, joint, message):
    one = urdf(tmp_path / "one.urdf", ("a", "b", 1), ("b", "c", 1))
    with pytest.raises(InputError, match=message):
        import_calibration([one, urdf(tmp_path / "two.urdf", joint)])


def test_a_loop_that_closes_is_accepted(tmp_path):
    files = [urdf(tmp_path / "one.urdf", ("b", "c", 1), ("a", "c", 2)), urdf(tmp_path / "two.urdf", ("a", "b", 1))]
    assert import_calibration(files).transform("a", "c").translation[0] == pytest.approx(2)


def test_two_lenses_for_one_camera_are_refused(tmp_path):
    car().save(tmp_path / "a.yaml")
    car(RIGHT).save(tmp_path / "b.yaml")
    with pytest.raises(InputError, match="'left' different intrinsics"):
        import_calibration(tmp_path)


def test_an_untrustworthy_calibration_stays_so(tmp_path):
    replace(car(), verdict=Verdict((Finding("failure", "few_views", "Too few views."),))).save(tmp_path / "c.yaml")
    with pytest.warns(RigcalWarning, match="untrustworthy: Too few views"):
        export(import_calibration(tmp_path / "c.yaml"), tmp_path, to="urdf")


def test_a_bags_static_transforms_merge_with_camera_info(tmp_path):
    from rosbags.rosbag1 import Writer
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store, kind, rig = get_typestore(Stores.ROS1_NOETIC), "tf2_msgs/msg/TFMessage", car()
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    def stamped(child, pose):
        shift, turn = (
            make("geometry_msgs/Vector3", *pose.translation),
            make("geometry_msgs/Quaternion", *pose.quaternion_xyzw),
        )
        header = make("std_msgs/Header", 0, make("builtin_interfaces/Time", 1, 0), "lidar")
        return make("geometry_msgs/TransformStamped", header, child, make("geometry_msgs/Transform", shift, turn))

    message = store.types[kind]([stamped(child, joint.parent_from_child) for child, joint in rig.tree.joints.items()])
    with Writer(tmp_path / "drive.bag") as bag:
        bag.write(bag.add_connection("/tf_static", kind, typestore=store), 10**9, store.serialize_ros1(message, kind))
    exported(rig, tmp_path, "ros1")
    merged = imported([tmp_path / "drive.bag", tmp_path / "left.yaml"])
    assert_same_geometry(rig, merged, rig.tree.frames)
    assert_same_camera(LEFT, merged.camera("left"))


def test_positional_angles_in_a_launch_file_are_yaw_pitch_roll(tmp_path):
    node = '<node pkg="tf" type="static_transform_publisher" name="n" args="1 2 3 0.3 0.2 0.1 /a /b 100"/>'
    (tmp_path / "old.launch").write_text(f"<launch>{node}</launch>")
    np.testing.assert_allclose(imported(tmp_path).transform("a", "b").rpy, (0.1, 0.2, 0.3))


def test_ocamcalib_rays_follow_its_own_formula(tmp_path):
    (tmp_path / "fish.txt").write_text(OCAM)
    rig, pixels = imported(tmp_path), np.random.default_rng(0).uniform((150, 50), (900, 730), (100, 2))
    down, right = np.linalg.solve([[1.002, -0.003], [0.001, 1]], (pixels[:, ::-1] - (390.5, 512.25)).T)
    rays = np.column_stack([right, down, -np.polyval([2.5e-9, -6e-7, 1.1e-3, 0, -290], np.hypot(down, right))])
    assert rig.camera("fish").image_size == (1032, 778)
    np.testing.assert_allclose(rig.camera("fish").project(rig.transform("fish", "fish_ocamcalib").apply(rays)), pixels)


def test_mrcal_extrinsics_are_camera_from_reference(tmp_path):
    (tmp_path / "front.cameramodel").write_text(MRCAL)
    rig, wanted = imported(tmp_path), Transform.from_rpy((0, 0, 0.5), (1, 2, -3))
    np.testing.assert_allclose(rig.transform("front", "reference").matrix, wanted.matrix, atol=1e-12)
    assert_same_camera(LEFT, rig.camera("front"))


@pytest.mark.parametrize(
    ("to", "file"),
    [
        ("ros2", "left.yaml"),
        ("apollo", "left_intrinsics.yaml"),
        ("apollo", "eight_coefficients/left_intrinsics.yaml"),
        ("opencv", "left.xml"),
        ("opencv", "stereo-left-right.yaml"),
        ("kalibr", "camchain.yaml"),
        ("json", "calibration.json"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_intrinsics_come_from_any_format(tmp_path, to, file, encoding):
    exported(car(), tmp_path, to)
    (tmp_path / file).write_text((tmp_path / file).read_text(), encoding=encoding, newline="\r\n")
    assert_same_camera(LEFT, read_intrinsics(tmp_path / file, name="left"))


@pytest.mark.parametrize(
    "text",
    [
        "fx: 900\nfy: 905\ncx: 650\ncy: 390\nk1: -0.2\nk2: 0.06\np1: 1e-3\np2: -2e-3\n",
        "{model: standard, fx: 900, fy: 905, cx: 650, cy: 390, distortion: [-0.2, 0.06, 1e-3, -2e-3]}",
        "height: 800\nwidth: 1280\nd: [-0.2, 0.06, 1e-3, -2e-3, 0]\nk: [900, 0, 650, 0, 905, 390, 0, 0, 1]\n---\n",
    ],
)
def test_intrinsics_as_people_type_and_echo_them(tmp_path, text):
    (tmp_path / "camera.yaml").write_text(text)
    assert_same_camera(LEFT, read_intrinsics(tmp_path / "camera.yaml", SIZE))


def test_intrinsics_are_picked_by_name_and_never_guessed(tmp_path):
    path = tmp_path / "ost.txt"
    path.write_text(OST)
    assert_same_camera(LEFT, read_intrinsics(path, name="left"))
    assert read_intrinsics(path, name="Right").fx == 950
    with pytest.raises(InputError, match="holds the cameras stereo/left, stereo/right"):
        read_intrinsics(path, name="front")
    path.write_text("K: [900, 0, 650, 0, 905, 390, 0, 0, 1]\nD: [-0.2, 0.06, 1e-3, -2e-3]")
    assert_same_camera(LEFT, read_intrinsics(path, SIZE))
    with pytest.raises(InputError, match="no image size"):
        read_intrinsics(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cam0: {camera_model: ds, distortion_model: none}", "'ds-none'"),
        ("cam0: {camera_model: pinhole, distortion_model: fov}", "'pinhole-fov'"),
        ("{K: [9, 0, 6, 0, 9, 4, 0, 0, 1], D: [0, 0, 0, 0], xi: 1.1}", "unified lens model"),
        ("{K: [9, 0, 6, 0, 9, 4, 0, 0, 1], D: [0], distortion_model: fisheye62}", "'fisheye62'"),
        ("{K: [9, 0, 0, 0, 9, 0, 6, 4, 1], D: []}", "transposed"),
        ('<!DOCTYPE r [<!ENTITY a "aa">]><robot name="&a;"/>', "not valid XML"),
        ("", "no calibration found"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=f"file: .*{message}"):
        imported(tmp_path / "file")


def damaged(content, rng):
    start = rng.randrange(len(content))
    stop = rng.choice((start, start + 1, start + rng.randrange(30), content.find(b"\n", start) + 1, len(content)))
    junk = rng.choice(
        (b"", b"", b"nan", b"1e999", b"9e11", b"-", b"[]", b"{}", b": ", b"\n", b"0", b'"', b"\xff", b"null")
    )
    return content[:start] + junk + content[stop:]


@pytest.mark.parametrize("to", [*(name for name in FORMATS if name != "mcap"), "import only"])
def test_damaged_files_are_read_or_refused_by_name(to, tmp_path):
    if to == "import only":
        files = [tmp_path / name for name in "abcd"]
        for file, text in zip(files, (OCAM, MRCAL, INI.format("a", 900, "0 0 0 0 0"), HILTI), strict=True):
            file.write_text(text)
    else:
        files = [file for file in exported(car(), tmp_path, to).files if "schema" not in file.name]
    rng, refused = random.Random(0), 0
    for _ in range(80):
        file = rng.choice(files)
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                quietly(import_calibration, file)
            except InputError as error:
                assert str(tmp_path) in str(error)
                refused += 1
        file.write_bytes(whole)
    assert refused > 20
