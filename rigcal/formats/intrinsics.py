"""One camera's intrinsics, from any file that ``rigcal import`` reads."""

import re
from collections.abc import Collection
from pathlib import Path

from rigcal.errors import InputError
from rigcal.files.in_memory import InMemory
from rigcal.formats.exchange.detection import read_fragment
from rigcal.formats.exchange.source import ImportedFile
from rigcal.models.optics.camera import Camera

_SIDES = {"l": "left", "r": "right"}


def read_cameras(path: Path, image_size: tuple[int, int] | None = None) -> dict[str, Camera]:
    return read_fragment(ImportedFile(path, image_size, may_guess_size=False)).cameras


def read_intrinsics(path: Path | InMemory, image_size: tuple[int, int] | None = None, name: str = "") -> Camera:
    """``image_size`` stands in where the file states none. ``name`` picks among the cameras of a file with several."""
    if isinstance(path, InMemory):
        if not isinstance(path.value, Camera):
            raise InputError(
                f"{path}: a {type(path.value).__name__} is not a camera. Give a rigcal.Camera, a file's path, or a "
                "mapping with fx, fy, cx, cy and distortion."
            )
        return path.value
    cameras = read_cameras(path, image_size)
    if not cameras:
        raise InputError(f"{path}: it holds transforms, and no camera. Give the file with the camera matrix.")
    chosen = next(iter(cameras)) if len(cameras) == 1 else matching_name(name, cameras)
    if chosen is None:
        raise InputError(
            f"{path}: it holds the cameras {', '.join(cameras)}, and '{name}' is not one of them. Name the sensor as "
            "one of these, or convert the file with `rigcal import --rename OLD=NEW`."
        )
    return cameras[chosen]


def matching_name(name: str, names: Collection[str]) -> str | None:
    """``left`` is ``narrow_stereo/left``, and ``left_camera`` is ``left``. The most words in common win."""
    if name in names:
        return name
    words = _words(name)
    common = {
        candidate: len(_words(candidate) & words)
        for candidate in names
        if _words(candidate) <= words or words <= _words(candidate)
    }
    best = [candidate for candidate, count in common.items() if count == max(common.values())]
    return best[0] if name and len(best) == 1 else None


def _words(name: str) -> set[str]:
    return {_SIDES.get(word, word) for word in re.split(r"[\W_]+", name.lower())}
