"""One camera's intrinsics, from any file that ``rigcal import`` reads."""

import re
from pathlib import Path

from rigcal.errors import InputError
from rigcal.formats.exchange.detection import read_fragment
from rigcal.formats.exchange.source import ImportedFile
from rigcal.models.optics.camera import Camera


def read_intrinsics(path: Path, image_size: tuple[int, int] | None = None, name: str = "") -> Camera:
    """``image_size`` stands in where the file states none. ``name`` picks among the cameras of a file with several."""
    cameras = read_fragment(ImportedFile(path, image_size, may_guess_size=False)).cameras
    if not cameras:
        raise InputError(f"{path}: it holds transforms, and no camera. Give the file with the camera matrix.")
    if name in cameras or len(cameras) == 1:
        return cameras.get(name) or next(iter(cameras.values()))
    # "left" is "narrow_stereo/left", and "left_camera" is "left".
    alike = [own for own in cameras if name and (_words(own) <= _words(name) or _words(name) <= _words(own))]
    if len(alike) != 1:
        raise InputError(
            f"{path}: it holds the cameras {', '.join(cameras)}, and '{name}' is not one of them. Name the sensor as "
            "one of these, or convert the file with `rigcal import --rename OLD=NEW`."
        )
    return cameras[alike[0]]


def _words(name: str) -> set[str]:
    return set(re.split(r"[\W_]+", name.lower()))
