"""The timestamps and intrinsics files that lie beside a sensor's data."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from rigcal.config.sensors import CameraSpec
from rigcal.errors import InputError
from rigcal.files.timestamps import read_timestamps
from rigcal.formats.intrinsics import read_intrinsics
from rigcal.recording.discovery.found import Found
from rigcal.sensors.plugins import open_camera

MAX_TRIED = 20


def add_companions(sensors: Sequence[Found], files: Sequence[Path], root: Path) -> None:
    """A file counts if it fits the sensor's data, and its path names the sensor or at least no other."""
    untimed = [own for own in sensors if own.untimed]
    tables = [file for file in files if file.suffix.lower() == ".csv"]
    for sensor in untimed:
        _add(sensor, "timestamps", _candidates(sensor, untimed, tables, root, "time"), partial(_times_for, sensor))
    cameras = [own for own in sensors if own.kind == "camera"]
    documents = [file for file in files if file.suffix.lower() in (".yaml", ".yml", ".json", ".xml", ".ini")]
    for camera in cameras:
        hint = r"cam|intrinsic|calib|^ost\b" if len(cameras) == 1 else None
        _add(camera, "intrinsics", _candidates(camera, cameras, documents, root, hint), partial(_read_for, camera))


def _candidates(
    sensor: Found, rivals: Sequence[Found], files: Sequence[Path], root: Path, hint: str | None
) -> list[Path]:
    labels = "|".join(re.escape(label.lower()) for label in (sensor.name, sensor.data.stem))
    named = [file for file in files if re.search(rf"(^|[\W_])({labels})($|[\W_])", str(file.relative_to(root)).lower())]
    hinted = [file for file in files if hint and re.search(hint, file.name.lower())]
    # "left" must not take the file of "right", nor that of "front_left".
    others = [own.name for own in rivals if own.name not in sensor.name]
    return [
        file for file in (*named, *hinted) if not any(name in str(file.relative_to(root)).lower() for name in others)
    ]


def _add(sensor: Found, key: str, candidates: Sequence[Path], read: Callable[[Path], object]) -> None:
    for file in candidates[:MAX_TRIED]:
        try:
            read(file)
        except InputError:
            continue
        sensor.keys[key] = file
        return


def _times_for(sensor: Found, file: Path) -> None:
    if not {Path(name).name for name in read_timestamps(file).files or ()} & set(sensor.untimed):
        raise InputError(f"{file}: is for other files.")


def _read_for(camera: Found, file: Path) -> None:
    image = open_camera(CameraSpec(data=camera.data, topic=camera.keys.get("topic"))).read(0)
    read_intrinsics(file, (image.shape[1], image.shape[0]), camera.name)
