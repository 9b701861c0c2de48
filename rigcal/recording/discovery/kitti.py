"""KITTI's raw, object and odometry folders. Their sensors get the names that ``rigcal import`` gives them."""

import re
from collections.abc import Sequence
from pathlib import Path

from rigcal.files.timestamps import KITTI_DATA_FOLDERS
from rigcal.formats.kitti import CAMERAS, IMU, LIDAR
from rigcal.formats.kitti.folders import calibration_files
from rigcal.recording.discovery.found import Found, PassedOver

_CAMERA_FOLDER = re.compile(r"image_0?([0-3])|image_([lr])", re.IGNORECASE)
_LIDAR_FOLDERS = ("velodyne", "velodyne_points")
_SIDE_FILES = re.compile(r"timestamps(_start|_end)?\.txt|dataformat\.txt|calib(_\w+)?\.txt")


def with_one_drive(files: Sequence[Path]) -> tuple[list[Path], list[PassedOver]]:
    """A day's folder holds many drives, and each has its own timestamps and poses."""
    folders = dict.fromkeys(_sensor_folder(parent) for parent in dict.fromkeys(file.parent for file in files))
    drives = list(dict.fromkeys(path.parent for path in folders if _is_sensor(path) and _is_kitti(path.parent)))
    # The object benchmark's testing/ has no labels, and is seldom what is meant.
    drives.sort(key=lambda drive: drive.name == "testing")
    others = [drive for drive in drives[1:] if not drives[0].is_relative_to(drive)]
    kept = [file for file in files if not any(file.is_relative_to(drive) for drive in others)]
    return kept, [PassedOver(str(drive), "another KITTI drive. Run init on that folder") for drive in others]


def name_as_kitti(sensors: Sequence[Found]) -> None:
    for sensor in sensors:
        folder = _sensor_folder(sensor.files[0].parent) if sensor.files else sensor.data
        camera = _CAMERA_FOLDER.fullmatch(folder.name)
        if sensor.kind == "camera" and camera and _is_kitti(folder.parent):
            sensor.name = CAMERAS[int(camera[1]) if camera[1] else "lr".index(camera[2].lower())]
            sensor.calibrations = calibration_files(folder.parent)
        elif sensor.kind == "lidar" and folder.name in _LIDAR_FOLDERS and _is_kitti(folder.parent):
            sensor.name = LIDAR
        elif sensor.kind == "navigation" and folder.name == "oxts":
            sensor.keys["frame"] = IMU
        elif sensor.kind == "navigation" and sensor.data.name == "poses.txt" and (folder / "calib.txt").is_file():
            sensor.keys["frame"] = CAMERAS[0]


def is_side_file(file: Path) -> bool:
    """KITTI's readers take these along unasked."""
    drives = file.parent, file.parent.parent
    return bool(_SIDE_FILES.fullmatch(file.name) or file.parent.name == "calib") and any(map(_is_kitti, drives))


def _sensor_folder(folder: Path) -> Path:
    return folder.parent if folder.name in KITTI_DATA_FOLDERS else folder


def _is_sensor(folder: Path) -> bool:
    return bool(_CAMERA_FOLDER.fullmatch(folder.name)) or folder.name in _LIDAR_FOLDERS


def _is_kitti(drive: Path) -> bool:
    return any(drive.glob("image_0[0-3]/timestamps.txt")) or bool(calibration_files(drive))
