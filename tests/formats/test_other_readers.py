"""What rigcal writes, read by programs that know nothing of it."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import cv2
import jsonschema
import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from scipy.spatial.transform import Rotation

from rigcal.formats.exchange.frames import renamed
from rigcal.models.optics.models import make_camera
from tests.formats.rigs import POINTS, SIZE, assert_same_camera, car, exported, imported, pixels, random_rig
from tests.optics.cameras import CAMERAS

ODD = {"imu": 'it\'s "a" <b> & c', "right": "${x} y\\z"}
CONVERT = Path("/usr/lib/camera_calibration_parsers/convert")
SYSTEM_PYTHON = "/usr/bin/python3"


def close(got, wanted, tolerance=1e-9):
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance)


def matrix(rotation, translation):
    return np.vstack([np.column_stack([rotation.as_matrix(), translation]), (0, 0, 0, 1)])


def by_opencv(camera_from_lidar, k, d):
    points = POINTS @ camera_from_lidar[:3, :3].T + camera_from_lidar[:3, 3]
    return cv2.projectPoints(points, np.zeros(3), np.zeros(3), np.reshape(k, (3, 3)), np.array(d))[0].reshape(-1, 2)


def assert_publishes(rig, joints):
    """``joints`` are (parent, child, x y z qx qy qz qw)."""
    poses = {rig.tree.root: np.eye(4)}
    for parent, child, values in joints:
        poses[child] = poses[parent] @ matrix(Rotation.from_quat(values[3:]), values[:3])
    for frame in rig.tree.frames:
        close(poses[frame], rig.transform(rig.tree.root, frame).matrix)


def assert_urdf_holds(rig, text):
    from pytransform3d.urdf import UrdfTransformManager

    manager = UrdfTransformManager()
    manager.load_urdf(text)
    for frame in rig.tree.joints:
        close(manager.get_transform(frame, rig.tree.root), rig.transform(rig.tree.root, frame).matrix)


def test_pytransform3d_reads_urdf(tmp_path):
    for rig in (renamed(car(), ODD), *map(random_rig, range(5))):
        exported(rig, tmp_path, "urdf")
        assert_urdf_holds(rig, (tmp_path / "rig.urdf").read_text())


@pytest.mark.skipif(not shutil.which("check_urdf"), reason="needs liburdfdom-tools")
def test_check_urdf_accepts_it(tmp_path):
    exported(renamed(car(), ODD), tmp_path, "urdf")
    said = subprocess.run(["check_urdf", tmp_path / "rig.urdf"], capture_output=True, text=True, check=True).stdout
    assert "root Link: lidar has 3 child(ren)" in said
    assert ODD["imu"] in said


def test_xacro_expands_the_macro_and_not_the_names(tmp_path):
    xacro = pytest.importorskip("xacro")
    rig = renamed(car(), ODD | {"left": "$(find x) $$(y) $${z} $"})
    exported(rig, tmp_path, "urdf")
    (tmp_path / "car.xacro").write_text(
        '<robot name="car" xmlns:xacro="http://www.ros.org/wiki/xacro"><link name="lidar"/>'
        '<xacro:include filename="rig.urdf.xacro"/><xacro:rigcal_sensors/></robot>'
    )
    assert_urdf_holds(rig, xacro.process_file(str(tmp_path / "car.xacro")).toxml())


@pytest.mark.skipif(not CONVERT.exists(), reason="needs camera-calibration-parsers-tools")
@pytest.mark.parametrize(("model", "suffix"), [("standard", "ini"), ("rational", "yaml"), ("fisheye", "yaml")])
def test_ros_parses_camera_info(tmp_path, model, suffix):
    exported(car(CAMERAS[model]), tmp_path, "ros1")
    subprocess.run([CONVERT, tmp_path / "left.yaml", tmp_path / f"theirs.{suffix}"], check=True, capture_output=True)
    camera = imported(tmp_path / f"theirs.{suffix}").camera("left")
    assert camera.model == model
    close(camera.parameters, CAMERAS[model].parameters, 1e-5)


def test_camera_info_rectifies_the_pair(tmp_path):
    rig, seen = car(), {}
    exported(rig, tmp_path, "ros2")
    for name in ("left", "right"):
        info = yaml.safe_load((tmp_path / f"{name}.yaml").read_text())
        keys = "camera_matrix", "distortion_coefficients", "rectification_matrix", "projection_matrix"
        k, d, r, p = (np.reshape(info[key]["data"], (info[key]["rows"], -1)) for key in keys)
        close(by_opencv(rig.transform(name, "lidar").matrix, k, d), pixels(rig, name))
        seen[name] = cv2.undistortPoints(pixels(rig, name)[:, None], k, d, R=r, P=p).reshape(-1, 2), r, p
    (left, turn, _), (right, _, projection) = seen.values()
    close(projection[0, 3], -projection[0, 0] * 0.4)
    close(left[:, 1], right[:, 1], 0.01)
    depths = (rig.transform("left", "lidar").apply(POINTS) @ turn.T)[:, 2]
    close(left[:, 0] - right[:, 0], -projection[0, 3] / depths, 0.01)


def test_roslaunch_reads_the_launch_file(tmp_path):
    script = (
        "import json, shlex, sys; from roslaunch import config, xmlloader; found = config.ROSLaunchConfig();"
        "xmlloader.XmlLoader().load(sys.argv[1], found, verbose=False);"
        "print(json.dumps([shlex.split(node.args) for node in found.nodes]))"
    )
    if not Path("/usr/lib/python3/dist-packages/roslaunch").is_dir():
        pytest.skip("needs python3-roslaunch")
    rig = renamed(car(), ODD)
    exported(rig, tmp_path, "ros1")
    said = subprocess.check_output([SYSTEM_PYTHON, "-c", script, tmp_path / "static_transforms.launch"])
    assert_publishes(rig, [(*words[7:], np.array(words[:7], float)) for words in json.loads(said)])


def test_python_runs_the_ros2_launch_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "launch", SimpleNamespace(LaunchDescription=list))
    monkeypatch.setitem(sys.modules, "launch_ros.actions", SimpleNamespace(Node=dict))
    rig, joints = renamed(car(), ODD | {"left": '$(x)"""\n'}), []
    exported(rig, tmp_path, "ros2")
    for node in runpy.run_path(tmp_path / "static_transforms.launch.py")["generate_launch_description"]():
        flags = dict(zip(node["arguments"][::2], node["arguments"][1::2], strict=True))
        values = [float(flags[f"--{key}"]) for key in ("x", "y", "z", "qx", "qy", "qz", "qw")]
        joints.append((flags["--frame-id"], flags["--child-frame-id"], values))
        assert node["name"].isidentifier()
    assert_publishes(rig, joints)


@pytest.mark.parametrize("suffix", ["yaml", "xml"])
def test_opencv_reads_its_files(tmp_path, suffix):
    rig = renamed(car(CAMERAS["complete"]), ODD)
    exported(rig, tmp_path, "opencv")
    stems = "frames", "left", "stereo-left-x_y_z"
    frames, left, stereo = (
        cv2.FileStorage(str(tmp_path / f"{stem}.{suffix}"), cv2.FILE_STORAGE_READ) for stem in stems
    )
    listed = frames.getNode("transforms")
    poses = {listed.at(i).getNode("child").string(): listed.at(i).getNode("parent_from_child").mat() for i in range(3)}
    assert set(poses) == set(rig.tree.joints)
    k, d = (left.getNode(key).mat() for key in ("camera_matrix", "distortion_coefficients"))
    close(by_opencv(np.linalg.inv(poses["left"]), k, d), pixels(rig, "left"))
    r, t, k, d, q, p1, p2 = (stereo.getNode(key).mat() for key in ("R", "T", "M2", "D2", "Q", "P1", "P2"))
    close(by_opencv(np.hstack([r, t]) @ np.linalg.inv(poses["left"]), k, d), pixels(rig, ODD["right"]))
    (u, v, w), (other_u, _, _) = p1 @ (1, 2, 9, 1), p2 @ (1, 2, 9, 1)
    close(cv2.perspectiveTransform(np.array([[[u, v, u - other_u]]]) / w, q).ravel(), (1, 2, 9))


@pytest.mark.parametrize("suffix", ["yaml", "xml", "json"])
def test_files_that_opencv_writes_are_read(tmp_path, suffix):
    camera, path = CAMERAS["complete"], tmp_path / f"front.{suffix}"
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    storage.write("cameraMatrix", camera.matrix)
    storage.write("distCoeffs", camera.distortion[None])
    storage.release()
    assert_same_camera(camera, imported(path, image_size=SIZE).camera("front"))


def test_pykitti_reads_the_raw_files(tmp_path):
    import pykitti

    rig, day = car(), tmp_path / "day"
    exported(rig, day, "kitti")
    (day / "day_drive_1_sync/oxts").mkdir(parents=True)
    (day / "day_drive_1_sync/oxts/timestamps.txt").touch()
    calib = pykitti.raw(str(tmp_path), "day", "1").calib
    close(calib.T_velo_imu, rig.transform("lidar", "imu").matrix)
    close(calib.b_rgb, 0.4)
    raw, objects = (pykitti.utils.read_calib_file(day / name) for name in ("calib_cam_to_cam.txt", "calib/000000.txt"))
    points = np.column_stack([POINTS, np.ones(len(POINTS))]).T
    for index, name in enumerate(("left", "right", "left", "right")):
        k, d, r, p = (raw[f"{key}_0{index}"] for key in ("K", "D", "R_rect", "P_rect"))
        wanted = cv2.undistortPoints(
            pixels(rig, name)[:, None], k.reshape(3, 3), d, R=r.reshape(3, 3), P=p.reshape(3, 4)
        )
        seen = getattr(calib, f"K_cam{index}") @ (getattr(calib, f"T_cam{index}_velo") @ points)[:3]
        close((seen[:2] / seen[2]).T, wanted.reshape(-1, 2), 0.01)
        rectified = objects["R0_rect"].reshape(3, 3) @ objects["Tr_velo_to_cam"].reshape(3, 4) @ points
        close(objects[f"P{index}"].reshape(3, 4) @ np.vstack([rectified, points[3]]), seen, 1e-8)


def test_mcap_reads_the_frames_and_cameras(tmp_path):
    rig, messages = renamed(car(right=CAMERAS["fisheye"]), ODD), {}
    exported(rig, tmp_path, "mcap")
    with (tmp_path / "calibration.mcap").open("rb") as stream:
        for schema, _, message in make_reader(stream, validate_crcs=True).iter_messages():
            jsonschema.validate(json.loads(message.data), json.loads(schema.data))
            messages.setdefault(schema.name, []).append(json.loads(message.data))
    joints = [
        (
            one["parent_frame_id"],
            one["child_frame_id"],
            [*map(one["translation"].get, "xyz"), *map(one["rotation"].get, "xyzw")],
        )
        for one in messages["foxglove.FrameTransforms"][0]["transforms"]
    ]
    assert_publishes(rig, joints)
    left, right = messages["foxglove.CameraCalibration"]
    close(by_opencv(rig.transform("left", "lidar").matrix, left["K"], left["D"]), pixels(rig, "left"))
    assert (right["frame_id"], right["distortion_model"]) == (ODD["right"], "kannala_brandt")


def test_json_follows_its_schema(tmp_path):
    exported(car(CAMERAS["windshield"]), tmp_path, "json")
    document, schema = (json.loads((tmp_path / f"calibration{part}.json").read_text()) for part in ("", ".schema"))
    jsonschema.validate(document, schema)
    close(document["frames"]["left"]["parent_from_frame"], car().transform("lidar", "left").matrix)
    document["frames"]["left"]["parent_from_frame"].pop()
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document, schema)


def test_each_stack_gets_its_own_direction_and_axes(tmp_path):
    pinhole = make_camera("standard", SIZE, 900, 900, 640, 400)
    rig = car(pinhole, pinhole)
    lidar_from_left = rig.transform("lidar", "left").matrix

    def read(to, file):
        exported(rig, tmp_path, to)
        return yaml.safe_load((tmp_path / file).read_text())

    kit = read("autoware", "sensor_kit_calibration.yaml")["sensor_kit_base_link"]
    assert set(kit) == {"lidar", "imu", "left/camera_link", "right/camera_link"}
    assert kit["left/camera_link"] == pytest.approx(
        {"x": 0.5, "y": 0.2, "z": -0.3, "roll": -0.02, "pitch": 0.01, "yaw": -0.01}
    )
    pose = read("apollo", "left_extrinsics.yaml")["transform"]
    turn = Rotation.from_quat([*map(pose["rotation"].get, "xyzw")])
    close(matrix(turn, [*map(pose["translation"].get, "xyz")]), lidar_from_left)
    close(read("kalibr", "camchain.yaml")["cam1"]["T_cn_cnm1"], rig.transform("right", "left").matrix)
    token = next(one["token"] for one in read("nuscenes", "sensor.json") if one["channel"] == "left")
    record = next(one for one in read("nuscenes", "calibrated_sensor.json") if one["sensor_token"] == token)
    w, x, y, z = record["rotation"]
    close(matrix(Rotation.from_quat((x, y, z, w)), record["translation"]), lidar_from_left)


ROBOT = """<?xml version="1.0"?>
<!-- Größe: <origin xyz="9 9 9"/> -->
<robot name="car">
  <link name="base_link"/><link name="lidar"/><link name="left_link"/><link name="left"/><link name="right_link"/>
  <link name="wheel"><visual><origin xyz="1 2 3"/><geometry><box size="1 1 1"/></geometry></visual></link>
  <joint name="a" type="fixed"><parent link="base_link"/><child link="lidar"/><origin xyz="1 0 2" rpy="0 0 .1"/></joint>
  <joint name="b>" type="fixed"><origin rpy='0 0 0'
     xyz="1 0 1" /><parent link="base_link"/><child link="left_link"/></joint>
  <joint name="c" type="fixed"><parent link="left_link"/><child link="left"/><origin rpy="-1.57 0 -1.57"/></joint>
  <joint name="d>" type="fixed"><parent link="left_link"/><child link="right_link"/></joint>
  <joint name="e" type="continuous"><parent link="base_link"/><child link="wheel"/><axis xyz="0 1 0"/></joint>
</robot>
"""


def test_update_changes_only_the_origins_that_must_change(cli, tmp_path):
    rig, original = car(), ROBOT.replace("\n", "\r\n").encode()
    rig.save(tmp_path / "c.yaml")
    (tmp_path / "robot.urdf").write_bytes(original)
    words = "export", tmp_path / "c.yaml", "--to", "urdf", "--update", tmp_path / "robot.urdf", "-o"
    assert "no link for imu" in cli(*words, tmp_path / "out").output
    copy = (tmp_path / "out/robot.urdf").read_bytes()
    changed = [line for line in original.split(b"\r\n") if line not in copy.split(b"\r\n")]
    assert changed == [original.split(b"\r\n")[index] for index in (6, 7, 9)]
    assert len(ElementTree.fromstring(copy).findall("joint/origin")) == 4
    back = imported(tmp_path / "out/robot.urdf")
    close(back.transform("lidar", "left").matrix, rig.transform("lidar", "left").matrix)
    close(back.transform("lidar", "right_link").rpy, (0.01, 0.02, 0.015))
    assert cli(*words, tmp_path).exit_code == 2
    assert (tmp_path / "robot.urdf").read_bytes() == original
