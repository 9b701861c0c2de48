"""The timestamps and intrinsics files that lie beside a sensor's data."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from rigcal.config.sensors import CameraSpec
from rigcal.errors import InputError
from rigcal.files.timestamps import read_timestamps
from rigcal.formats.intrinsics import matching_name, read_cameras
from rigcal.models.optics.camera import Camera
from rigcal.recording.discovery.found import Found, PassedOver
from rigcal.sensors.plugins import open_camera

MAX_TRIED = 20
_DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json", ".xml", ".ini")
_OF_INTRINSICS = r"cam|intrinsic|calib|stereo|^ost\b"


def add_companions(sensors: Sequence[Found], files: Sequence[Path], root: Path) -> list[PassedOver]:
    """A file counts if it fits the sensor's data, and its path names the sensor or at least no other.

    Returns the files of intrinsics that fit no camera.
    """
    untimed = [found for found in sensors if found.untimed]
    tables = [file for file in files if file.suffix.lower() == ".csv"]
    for sensor in untimed:
        candidates = _candidates(sensor, untimed, tables, root, "time")[:MAX_TRIED]
        if table := next((file for file in candidates if _has_times_of(sensor, file)), None):
            sensor.keys["timestamps"] = table

    cameras = [found for found in sensors if found.kind == "camera"]
    documents = [file for file in files if file.suffix.lower() in _DOCUMENT_SUFFIXES or file.name == "ost.txt"]
    # A file of several cameras names them itself. An earlier result must not hold the next one's lenses fixed.
    hinted = [file for file in documents if re.search(_OF_INTRINSICS, file.name.lower()) and not _is_result(file)]
    unfit: dict[Path, str] = {}
    for camera in cameras:
        dedicated = _candidates(camera, cameras, documents, root, _OF_INTRINSICS if len(cameras) == 1 else None)
        rivals = [other.name for other in cameras if other is not camera]
        unfit |= _add_intrinsics(camera, rivals, [*camera.calibrations, *dedicated[:MAX_TRIED]], hinted[:MAX_TRIED])
    used = {camera.keys.get("intrinsics") for camera in cameras}
    return [PassedOver.of([file], reason) for file, reason in unfit.items() if file not in used]


def _candidates(
    sensor: Found, rivals: Sequence[Found], files: Sequence[Path], root: Path, hint: str | None
) -> list[Path]:
    labels = "|".join(re.escape(label.lower()) for label in (sensor.name, sensor.data.stem))
    named = [file for file in files if re.search(rf"(^|[\W_])({labels})($|[\W_])", str(file.relative_to(root)).lower())]
    hinted = [file for file in files if hint and re.search(hint, file.name.lower())]
    # "left" must not take the file of "right", nor that of "front_left".
    others = [rival.name for rival in rivals if rival.name not in sensor.name]
    return [
        file for file in (*named, *hinted) if not any(name in str(file.relative_to(root)).lower() for name in others)
    ]


def _is_result(file: Path) -> bool:
    return file.name == "calibration.yaml" and file.with_name("report.json").exists()


def _has_times_of(sensor: Found, file: Path) -> bool:
    try:
        listed = [Path(name).name for name in read_timestamps(file).files or ()]
    except InputError:
        return False
    # The table of one folder does not time the others.
    in_one_folder = len({file.parent for file in sensor.files}) <= 1
    return bool({*listed} & {*sensor.untimed}) and (in_one_folder or len(listed) >= len(sensor.untimed))


def _add_intrinsics(
    camera: Found, rivals: Sequence[str], dedicated: Sequence[Path], shared: Sequence[Path]
) -> dict[Path, str]:
    """Take the first file that fits. Returns why those before it that hold cameras do not."""
    size = _image_size(camera) if dedicated or shared else None
    unfit = {}
    for file in dict.fromkeys([*dedicated, *shared]) if size else ():
        held = _cameras_in(file, size)
        if not held:
            continue
        name = next(iter(held)) if len(held) == 1 and file in dedicated else _sole_match(camera.name, rivals, held)
        if name is None:
            unfit[file] = f"intrinsics of {', '.join(held)}. Name your cameras so, and give it as their 'intrinsics'"
        elif held[name].image_size != size:
            width, height = held[name].image_size
            unfit[file] = f"intrinsics for images of {width}x{height}, which those of '{camera.name}' are not"
        else:
            camera.keys["intrinsics"] = file
            break
    return unfit


def _cameras_in(file: Path, image_size: tuple[int, int] | None) -> dict[str, Camera]:
    try:
        return read_cameras(file, image_size)
    except InputError:
        return {}


def _sole_match(sensor: str, rivals: Sequence[str], held: Collection[str]) -> str | None:
    """Neither front_left nor rear_left may take a file's 'left', where the rig has both."""
    name = matching_name(sensor, held)
    is_contested = name != sensor and any(matching_name(rival, held) == name for rival in rivals)
    return None if is_contested else name


def _image_size(camera: Found) -> tuple[int, int] | None:
    try:
        image = open_camera(CameraSpec(data=camera.data, topic=camera.keys.get("topic"))).read(0)
    except InputError:
        return None
    return image.shape[1], image.shape[0]
