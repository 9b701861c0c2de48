"""Real drives, against the projections that their makers publish."""

import json

import cv2
import numpy as np
import pytest

from benchmarks.street_truth import read_cloud
from rigcal.workflows.colorize import colorize
from rigcal.workflows.depth import depth
from rigcal.workflows.importing import import_calibration


def write_rig(folder, lidars, cameras):
    sensors = {name: {"type": "lidar", "data": str(path)} for name, path in lidars.items()}
    sensors |= {name: {"type": "camera", "data": str(path)} for name, path in cameras.items()}
    (folder / "rig.yaml").write_text(json.dumps({"sensors": sensors}))
    return folder / "rig.yaml"


def matches_published(calibration, camera, lidar, projection, image_path, points, rgb):
    """Which points have the colour of their published pixel, once that is checked against ours."""
    image, homogeneous = cv2.imread(image_path), points @ projection[:, :3].T + projection[:, 3]
    published = homogeneous[:, :2] / homogeneous[:, 2:]
    inside = (homogeneous[:, 2] > 0) & calibration.camera(camera).contains(published)
    ours = calibration.camera(camera).project(calibration.transform(camera, lidar).apply(points[inside]))
    assert np.abs(ours - published[inside]).max() < 0.01
    column, row = np.rint(published[inside]).astype(int).T
    inside[inside] = (image[row, column, ::-1] == rgb[inside]).all(axis=1)
    return inside


def test_kitti(data, tmp_path):
    folder = data / "kitti-object"
    calibration = import_calibration([folder / "calib" / "000001.txt"])
    rig = write_rig(tmp_path, {"velodyne": folder / "velodyne"}, {"cam2": folder / "image_2"})
    result = colorize(rig, calibration, tmp_path / "out", overlays=True)
    lines = (line.split() for line in (folder / "calib" / "000001.txt").read_text().splitlines() if line)
    rows = {key[:-1]: np.array(values, float).reshape(3, -1) for key, *values in lines}
    projection = rows["P2"] @ np.vstack([rows["R0_rect"] @ rows["Tr_velo_to_cam"], (0, 0, 0, 1)])
    points, rgb, _ = read_cloud(tmp_path / "out" / "000001.ply")
    image = folder / "image_2" / "000001.png"
    assert matches_published(calibration, "cam2", "velodyne", projection, image, points, rgb).mean() > 0.999
    assert result.coloured > 17_000


@pytest.mark.filterwarnings("ignore:The cameras are placed by lidar2cam")
def test_nuscenes(data, tmp_path):
    folder = data / "nuscenes-sample"
    sample = json.loads((folder / "calibration.derived.json").read_text())
    calibration = import_calibration([folder / "calibration.derived.json"])
    images = {name: folder / entry["img_path"] for name, entry in sample["images"].items()}
    rig = write_rig(tmp_path, {"LIDAR_TOP": folder / sample["lidar_points"]["lidar_path"]}, images)
    points, rgb, _ = read_cloud(colorize(rig, calibration, tmp_path / "out", overlays=True).files[0])
    matched = [
        matches_published(
            calibration,
            name,
            "LIDAR_TOP",
            np.array(entry["cam2img"]) @ entry["lidar2cam"][:3],
            images[name],
            points,
            rgb,
        )
        for name, entry in sample["images"].items()
    ]
    assert np.any(matched, axis=0).mean() > 0.999
    assert np.sum(matched, axis=1).min() > 2000


@pytest.mark.slow
def test_unrectified_kitti_stereo_against_its_lidar(data, tmp_path):
    folder = data / "kitti-unrect-straight"
    calibration = import_calibration(sorted(folder.glob("calib_*.txt")))
    # In this recording scan 296 belongs to image 298.
    cameras = {f"cam{n}": folder / f"image_0{n}" / "data" / "0000000298.png" for n in (0, 1)}
    rig = write_rig(tmp_path, {"velodyne": folder / "velodyne_points" / "data" / "0000000296.txt"}, cameras)
    result = depth(rig, calibration, tmp_path / "out")
    assert result.verdict.level == "good"
    assert max(band.error_px for band in result.against_lidar if band.near >= 10) < 1
