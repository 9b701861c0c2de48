"""Exports, put together as their consumers do it."""

import io
import json
import subprocess
from dataclasses import replace
from pathlib import Path

import cv2
import laspy
import numpy as np
import pytest
import yaml

from rigcal.errors import InputError, RigcalWarning
from rigcal.formats.calibration import Calibration
from rigcal.formats.clouds.las import encode_las
from rigcal.formats.exchange.frames import renamed
from rigcal.formats.exchange.pairs import stereo_pairs
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.models import make_camera
from rigcal.models.scan import Scan
from rigcal.sensors.lidars.cloud_formats import read_las
from rigcal.workflows.exporting import export
from tests.formats.rigs import POINTS, SIZE, car, exported, imported, pixels, random_row
from tests.formats.test_other_readers import ODD, SYSTEM_PYTHON, by_opencv, close

DEBIAN = Path("/usr/lib/python3/dist-packages")
# For each case, how far the projection of the points is from their rectified raw pixels.
IMAGE_GEOMETRY = """
import json, sys
import numpy as np
from image_geometry import PinholeCameraModel
from sensor_msgs.msg import CameraInfo
misses = []
for info, points, raw in json.load(sys.stdin):
    keys = "camera_matrix", "distortion_coefficients", "rectification_matrix", "projection_matrix"
    matrices = {letter: info[key]["data"] for letter, key in zip("KDRP", keys)}
    model = PinholeCameraModel()
    model.fromCameraInfo(CameraInfo(width=info["image_width"], height=info["image_height"], **matrices))
    gaps = [model.rectifyPoint(pixel) - model.project3dToPixel(point) for point, pixel in zip(points, raw)]
    misses.append(np.abs(gaps).max())
print(json.dumps(misses))
"""


def with_right_at(rpy_deg, translation):
    rig = car()
    mount = Joint("lidar", Transform.from_rpy(np.radians(rpy_deg), translation) @ BODY_FROM_OPTICAL)
    return replace(rig, tree=FrameTree("lidar", {**rig.tree.joints, "right": mount}))


def camera_infos(folder):
    documents = [yaml.safe_load(path.read_text()) for path in sorted(folder.rglob("*.yaml"))]
    return [document for document in documents if "camera_matrix" in document]


@pytest.mark.slow
@pytest.mark.skipif(not (DEBIAN / "image_geometry").is_dir(), reason="needs python3-image-geometry")
def test_image_geometry_projects_through_tf_onto_the_rectified_pixel(tmp_path):
    stacked, cases = with_right_at((1, -1, 2), (0.51, 0.2, -0.6)), []
    runs = [(car(), to, {}) for to in ("ros1", "ros2", "autoware")]
    runs += [(car(), "ros2", {"remap": True}), (stacked, "ros2", {"root": "right"})]
    for index, (rig, to, options) in enumerate(runs):
        folder = tmp_path / str(index)
        exported(rig, folder, to, **options)
        tf = imported([path for path in folder.iterdir() if ".launch" in path.name or "sensor" in path.name])
        for info in camera_infos(folder):
            name, k, d = info["camera_name"], info["camera_matrix"]["data"], info["distortion_coefficients"]["data"]
            raw = by_opencv(tf.transform(name, "lidar").matrix, k, d)
            if "remap" not in options:
                close(raw, pixels(rig, name), 1e-6)
            points = tf.transform(info.get("frame_id", name), "lidar").apply(POINTS)
            cases.append((info, points.tolist(), raw.tolist()))
    said = subprocess.check_output([SYSTEM_PYTHON, "-c", IMAGE_GEOMETRY], input=json.dumps(cases), text=True)
    assert len(cases) == 20
    assert max(json.loads(said)) < 0.01


def test_autoware_and_the_remap_tables_get_no_stereo_rectification(tmp_path):
    exported(car(), tmp_path, "autoware", remap=True)
    infos = camera_infos(tmp_path)
    assert len(infos) == 4
    for info in infos:
        close(info["rectification_matrix"]["data"], np.eye(3).ravel())
        close(info["projection_matrix"]["data"][3::4], 0)


def test_the_rectified_frame_is_named_and_follows_a_later_calibration(tmp_path):
    with pytest.warns(RigcalWarning, match="frame 'left_rect'"):
        export(replace(car(), time_offsets={}), tmp_path / "first", to="ros2")
    back = imported(tmp_path / "first")
    knocked = back.tree.with_frame_redefined("right", Transform.from_rpy((0, 0, 0), (0, 0, 0.02)))
    exported(replace(back, tree=knocked), tmp_path / "second", "ros2")
    again = imported(tmp_path / "second")
    assert set(again.tree.frames) == set(back.tree.frames)
    close(again.transform("left_rect", "right").translation[1:], 0)


@pytest.mark.parametrize("seed", range(4))
def test_pykitti_and_the_recipe_agree_on_a_row_of_unlike_cameras(tmp_path, seed):
    import pykitti

    rig, day = random_row(seed), tmp_path / "day"
    exported(rig, day, "kitti")
    (day / "day_drive_1_sync/oxts").mkdir(parents=True)
    (day / "day_drive_1_sync/oxts/timestamps.txt").touch()
    calib, raw = (
        pykitti.raw(str(tmp_path), "day", "1").calib,
        pykitti.utils.read_calib_file(day / "calib_cam_to_cam.txt"),
    )
    for index, name in enumerate(rig.cameras):
        k, d, r, p = (raw[f"{key}_0{index}"] for key in ("K", "D", "R_rect", "P_rect"))
        maps = cv2.initUndistortRectifyMap(
            k.reshape(3, 3), d, r.reshape(3, 3), p.reshape(3, 4)[:, :3], SIZE, cv2.CV_32F
        )
        seen = Transform(getattr(calib, f"T_cam{index}_velo")).apply(POINTS) @ getattr(calib, f"K_cam{index}").T
        rectified = (seen[:, :2] / seen[:, 2:]).astype("f4")
        inside = ((rectified > 1) & (rectified < np.subtract(SIZE, 2))).all(axis=1)
        sources = [cv2.remap(table, rectified[None], None, cv2.INTER_LINEAR)[0] for table in maps]
        assert inside.sum() > 30
        close(np.column_stack(sources)[inside], pixels(rig, name)[inside], 0.05)


@pytest.mark.parametrize(
    ("rpy_deg", "translation", "cause"),
    [
        ((0, 0, -30), (0.5, -0.2, -0.3), "deg apart"),
        ((180, 0, 0), (0.5, -0.2, -0.3), "deg apart"),
        ((0, 0, 0), (0.5, 0.2, -0.6), "not stand beside"),
        ((0, 0, 0), (0.9, 0.1, -0.3), "not stand beside"),
    ],
)
def test_kitti_refuses_cameras_that_are_no_row_and_the_cure_works(tmp_path, rpy_deg, translation, cause):
    rig = with_right_at(rpy_deg, translation)
    with pytest.raises(InputError, match=f"{cause}.*--camera left"):
        exported(rig, tmp_path, "kitti")
    exported(rig, tmp_path, "kitti", cameras=["right"])
    close(pixels(imported(tmp_path), "cam0", "velodyne"), pixels(rig, "right"))


def test_kitti_refuses_a_third_camera_off_the_row(tmp_path):
    rig = random_row(2)
    raised = rig.tree.with_frame_redefined("c2", Transform.from_rpy((0, 0, 0), (0, 0.05, 0)))
    with pytest.raises(InputError, match="mm off the row"):
        exported(replace(rig, tree=raised), tmp_path, "kitti")


@pytest.mark.parametrize("names", [{}, ODD | {"left": "caf\u00e9: #1\n"}])
def test_opencv_and_pyyaml_read_the_same_camchain(tmp_path, names):
    rig = renamed(replace(car(), time_offsets={"left": 1e-5}, motion_frames={"imu": "imu"}), names)
    exported(rig, tmp_path, "kalibr")
    storage = cv2.FileStorage(str(tmp_path / "camchain.yaml"), cv2.FILE_STORAGE_READ)

    def values(node):
        if node.isSeq():
            return [values(node.at(index)) for index in range(node.size())]
        return node.string() if node.isString() else node.real()

    chain = yaml.safe_load((tmp_path / "camchain.yaml").read_text())
    assert chain["cam0"]["timeshift_cam_imu"] == 1e-5
    for camera, entry in chain.items():
        assert {key: values(storage.getNode(camera).getNode(key)) for key in entry} == entry


@pytest.mark.parametrize(
    ("unix", "standard", "gps_time"),
    [(1_700_000_000.25, 1, 384_035_218.25), (1_317_042_000.5, 1, 1_077_215.5), (12.5, 0, 12.5)],
)
def test_las_states_its_coordinate_system_and_its_kind_of_time(tmp_path, unix, standard, gps_time):
    content = encode_las(Scan(np.eye(3), time=np.full(3, unix)), np.zeros((3, 3), np.uint8))
    assert int.from_bytes(content[6:8], "little") == 0b10000 | standard
    las = laspy.read(io.BytesIO(content))
    assert las.vlrs.get_by_id("LASF_Projection", [2112])[0].string.startswith("LOCAL_CS[")
    close(las.gps_time, gps_time)
    (tmp_path / "cloud.las").write_bytes(content)
    close(read_las(tmp_path / "cloud.las")["gps_time"], unix)


def test_the_name_omni_warns_that_it_is_not_kalibrs():
    with pytest.warns(RigcalWarning, match="Kalibr"):
        assert make_camera("Omni", SIZE, 400, 400, 640, 400).model == "omnidirectional"


@pytest.mark.parametrize(("toe_in", "is_pair"), [(0, True), (22.6, True), (44, True), (-22.6, False)])
def test_a_pair_may_be_toed_in_further_than_out(toe_in, is_pair):
    assert bool(stereo_pairs(toed_in(toe_in))) == is_pair


def test_a_pair_that_is_toed_in_too_far_is_not_split_in_silence():
    with pytest.warns(RigcalWarning, match="60 deg apart"):
        assert not stereo_pairs(toed_in(60))


def toed_in(degrees):
    half = np.radians(degrees) / 2
    poses = {"a": Transform.from_rpy((0, half, 0)), "b": Transform.from_rpy((0, -half, 0), (1, 0, 0))}
    tree = FrameTree("rig", {name: Joint("rig", pose) for name, pose in poses.items()})
    return Calibration(tree, dict.fromkeys(poses, make_camera("standard", (1936, 1216), 1370, 1370, 968, 608)))
