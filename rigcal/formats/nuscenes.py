"""nuScenes' sensor and calibrated_sensor tables, and one sample's values as MMDetection3D lists them."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.cameras import assumed_size, camera_from_matrix, size_of_first, stated_size
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import Files
from rigcal.formats.exchange.source import ImportedFile, find, name_from, need, numbers, numbers_at
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera

LENSES = ("pinhole",)
EGO = "ego"
_SAMPLE_LIDAR = "LIDAR_TOP"
SENSORS = "sensor.json"
CALIBRATED = "calibrated_sensor.json"
_IMAGE_SIZE = (1600, 900)


def read(source: ImportedFile) -> Fragment | None:
    content = source.content
    if find(content, "lidar_points") and find(content, "images"):
        return _read_sample(source)
    first = content[0] if isinstance(content, list) and content else None
    if find(first, "sensor_token"):
        return _read_tables(source, _table(source, SENSORS), content)
    return _read_tables(source, content, _table(source, CALIBRATED)) if find(first, "modality") else None


def _table(source: ImportedFile, name: str) -> list[Any]:
    path = next((path for path in source.companions if path.name.lower() == name), source.path.with_name(name))
    table = source.other(path).content if path.is_file() else None
    if not isinstance(table, list):
        raise InputError(f"it needs the table {name} beside it. Copy that there.")
    return table


def _read_tables(source: ImportedFile, sensors: list[Any], records: list[Any]) -> Fragment:
    by_token, fragment, seen = {str(need(sensor, "token")): sensor for sensor in sensors}, Fragment(), set()
    for record in records:
        token = str(need(record, "sensor_token"))
        if token not in by_token:
            raise InputError(f"no sensor has the token '{token}'. Use the two tables of one release.")
        if token in seen:
            continue
        seen.add(token)
        name = name_from(need(by_token[token], "channel"))
        pose = np.roll(numbers_at(record, "rotation", 4), -1), numbers_at(record, "translation", 3)
        fragment.links.append(Link(EGO, name, Transform.from_quaternion_xyzw(*pose)))
        if matrix := find(record, "camera_intrinsic"):
            fragment.cameras[name] = _camera(source, matrix, stated_size(record), find(record, "camera_distortion"))
        elif find(by_token[token], "modality") == "lidar":
            fragment.lidars[name] = Lidar()
    if len(records) > len(seen):
        fragment.notes.append(f"{CALIBRATED} holds many calibrations of each sensor. The first of each is taken.")
    return fragment


def _camera(source: ImportedFile, given: Any, size: Any, distortion: Any = None) -> Camera:
    matrix = numbers(given, "camera_intrinsic", 9)
    if size is None and source.image_size is None and np.allclose(2 * matrix[[2, 5]], _IMAGE_SIZE, rtol=0.15):
        size = assumed_size(source, _IMAGE_SIZE, "as in nuScenes")
    return camera_from_matrix(source, matrix, size, "standard", numbers(distortion or [], "camera_distortion"))


def _read_sample(source: ImportedFile) -> Fragment:
    def pose(fields: Any, key: str) -> Transform:
        return Transform(numbers_at(fields, key, 16).reshape(4, 4))

    ego_from_lidar, images = pose(need(source.content, "lidar_points"), "lidar2ego"), need(source.content, "images")
    if not isinstance(images, dict):
        raise InputError("'images' must list the cameras by name. Check that this is the right file.")
    note = "The cameras are placed by lidar2cam, which includes the car's motion within this one sample."
    fragment = Fragment([Link(EGO, _SAMPLE_LIDAR, ego_from_lidar)], lidars={_SAMPLE_LIDAR: Lidar()}, notes=[note])
    for key, fields in images.items():
        name, image = name_from(key), source.path.parent / Path(str(find(fields, "img_path"))).name
        fragment.links.append(Link(_SAMPLE_LIDAR, name, pose(fields, "lidar2cam").inverse()))
        fragment.cameras[name] = _camera(source, need(fields, "cam2img"), source.image_size or size_of_first([image]))
    return fragment


def write(calibration: Calibration) -> Files:
    """The ego frame is the frame of that name, or else the root."""
    tree, sensors, records = calibration.tree, [], []
    ego = EGO if EGO in tree.frames else tree.root
    for name in (frame for frame in tree.frames if frame != EGO):
        pose, camera = tree.transform(ego, name), calibration.cameras.get(name)
        sensors.append({"token": _token(name), "channel": name, "modality": _modality(calibration, name)})
        record: dict[str, Any] = {
            "sensor_token": _token(name),
            "translation": pose.translation.tolist(),
            "rotation": np.roll(pose.quaternion_xyzw, 1).tolist(),
            "camera_intrinsic": camera.matrix.tolist() if camera else [],
        }
        size = {"width": camera.image_size[0], "height": camera.image_size[1]} if camera else {}
        records.append({"token": _token(record)} | record | size)
    return {SENSORS: json.dumps(sensors, indent=1) + "\n", CALIBRATED: json.dumps(records, indent=1) + "\n"}


def _token(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]


def _modality(calibration: Calibration, name: str) -> str:
    if name in calibration.cameras:
        return "camera"
    if name in calibration.lidars or re.search("lidar|velodyne", name.lower()):
        return "lidar"
    return "radar" if "radar" in name.lower() else "other"
