"""Calibrations as other projects ship them."""

import json
import shutil

import cv2
import numpy as np
import pytest
import yaml

from rigcal.errors import InputError, RigcalWarning
from rigcal.formats.calibration import load
from rigcal.workflows.importing import import_calibration
from tests.formats.rigs import POINTS, assert_same_geometry, exported, imported, pixels

HOMOGENEOUS = np.column_stack([POINTS, np.ones(len(POINTS))]).T


def kitti_values(*paths):
    lines = [
        line.split(":") for path in paths for line in path.read_text().splitlines() if "_time" not in line and line
    ]
    return {key: np.array(values.split(), float) for key, values in lines}


def assert_projects(rig, camera, lidar, projection):
    seen = projection @ HOMOGENEOUS
    np.testing.assert_allclose(pixels(rig, camera, lidar), (seen[:2] / seen[2]).T, rtol=0, atol=0.01)


def test_every_published_file_imports_or_names_its_model(data, tmp_path):
    files = [path for path in (data / "calib-files").rglob("*.*") if path.name not in ("SOURCE.md", "april_hilti.yaml")]
    assert len(files) > 30
    for path in files:
        if "splined" in path.name:
            with pytest.raises(InputError, match="lacks mrcal's LENSMODEL_SPLINED_STEREOGRAPHIC"):
                imported(path)
        else:
            rig = imported(path, output=tmp_path / "c.yaml")
            assert rig.cameras or rig.tree.joints
            assert load(tmp_path / "c.yaml").tree.frames == rig.tree.frames


def test_kitti_object_raw_and_odometry_agree_with_the_published_formula(data, tmp_path):
    path = data / "kitti-object/calib/000001.txt"
    values = kitti_values(path)
    rectified = np.vstack([values["R0_rect"].reshape(3, 3) @ values["Tr_velo_to_cam"].reshape(3, 4), (0, 0, 0, 1)])
    odometry = "".join(path.read_text().splitlines(True)[:4]) + "Tr: " + " ".join(map(str, rectified[:3].ravel()))
    (tmp_path / "calib.txt").write_text(odometry)
    with pytest.warns(RigcalWarning, match="Assumed 1242x375"):
        rigs = [import_calibration(tmp_path / "calib.txt")]
    for rig in (*rigs, import_calibration(path), import_calibration(data / "kitti-unrect-straight", rectified=True)):
        for index in range(4):
            assert rig.camera(f"cam{index}").image_size == (1242, 375)
            assert_projects(rig, f"cam{index}", "velodyne", values[f"P{index}"].reshape(3, 4) @ rectified)
    np.testing.assert_allclose(rig.transform("velodyne", "imu").matrix[:3].ravel(), values["Tr_imu_to_velo"], atol=1e-6)
    exported(rig, tmp_path / "out", "kitti")
    for key, ours in kitti_values(tmp_path / "out/calib/000000.txt").items():
        if key.startswith("P"):
            np.testing.assert_allclose(ours, values[key], atol=1e-6)


def test_kitti_raw_follows_the_images_beside_it(data, tmp_path):
    folder = data / "kitti-unrect-straight"
    cameras, lidar = kitti_values(folder / "calib_cam_to_cam.txt"), kitti_values(folder / "calib_velo_to_cam.txt")
    points = (POINTS @ lidar["R"].reshape(3, 3).T + lidar["T"]) @ cameras["R_01"].reshape(3, 3).T + cameras["T_01"]
    wanted = cv2.projectPoints(points, np.zeros(3), np.zeros(3), cameras["K_01"].reshape(3, 3), cameras["D_01"])[0]
    rig = import_calibration(sorted(folder.glob("calib_*.txt")))
    np.testing.assert_allclose(pixels(rig, "cam1", "velodyne"), wanted.reshape(-1, 2), rtol=0, atol=0.01)
    shutil.copy(folder / "calib_cam_to_cam.txt", tmp_path)
    (tmp_path / "drive_sync/image_02/data").mkdir(parents=True)
    cv2.imwrite(str(tmp_path / "drive_sync/image_02/data/0.png"), np.zeros((375, 1242), np.uint8))
    assert import_calibration(tmp_path).camera("cam2").fx == pytest.approx(721.5377)


def test_kitti_odometry_without_labels(data):
    rig = import_calibration(data / "kitti-odom-rect/calib.txt")
    assert rig.camera("cam1").image_size == (1241, 376)
    np.testing.assert_allclose(rig.transform("cam0", "cam1").translation, (0.5372, 0, 0), atol=1e-4)


def test_the_nuscenes_sample_agrees_with_its_projections(data, tmp_path):
    path = data / "nuscenes-sample/calibration.derived.json"
    rig = imported(path)
    for name, image in json.loads(path.read_text())["images"].items():
        points = np.linalg.solve(image["lidar2cam"], HOMOGENEOUS[[1, 2, 0, 3]])[:3].T
        wanted = POINTS[:, [1, 2, 0]] @ np.transpose(image["cam2img"])
        np.testing.assert_allclose(pixels(rig, name, "LIDAR_TOP", points), wanted[:, :2] / wanted[:, 2:], atol=0.01)
        assert rig.camera(name).image_size == (1600, 900)
    exported(rig, tmp_path, "nuscenes")
    assert_same_geometry(rig, imported(tmp_path), rig.tree.frames)


def test_autoware_files_come_back_as_they_were(data, tmp_path):
    folder = data / "calib-files/autoware/sample"
    rig = import_calibration(folder)
    assert rig.transform("base_link", "camera4").rotation[0, 2] > 0.99
    exported(rig, tmp_path, "autoware")
    for path in folder.iterdir():
        ((top, theirs),), ours = (
            yaml.safe_load(path.read_text()).items(),
            yaml.safe_load((tmp_path / path.name).read_text()),
        )
        assert set(ours[top]) == set(theirs)
        for frame, pose in theirs.items():
            for key, value in pose.items():
                assert np.sin((ours[top][frame][key] - value) / 2) == pytest.approx(0, abs=1e-9)


def test_published_rigs_come_out_the_right_way_round(data):
    files = data / "calib-files"
    assert import_calibration(files / "apollo").transform("velodyne128", "front_6mm").rotation[0, 2] > 0.99
    euroc = import_calibration(files / "kalibr/openvins_euroc_mav.yaml")
    assert euroc.transform("cam0", "cam1").translation[0] == pytest.approx(0.110, abs=1e-3)
    hilti = imported(files / "kalibr/hilti")
    assert set(hilti.cameras) == {f"cam{index}" for index in range(5)}
    np.testing.assert_allclose(hilti.transform("cam1", "imu").translation, (0.0626, 0.0134, -0.0505), atol=1e-3)
    assert imported(files / "opencv/qtcalibrate_intrinsic.yml").transform("left", "right").translation[0] > 3
