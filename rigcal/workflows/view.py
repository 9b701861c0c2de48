"""``rigcal view``: clouds and the frame tree in a window."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import LidarSpec
from rigcal.errors import InputError, require_choice
from rigcal.files.atomic import StrPath, write_bytes
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.clouds.colours import read_coloured
from rigcal.fusion.pictures import range_colours
from rigcal.report.window import Window
from rigcal.sensors.cameras.images import encode_image
from rigcal.sensors.lidars.cloud_files import CloudFiles


@outputs_of("view")
def view(
    path: StrPath,
    *,
    calibration: Calibration | StrPath | None = None,
    frame: str | None = None,
    screenshot: StrPath | None = None,
) -> None:
    """Show a cloud, a folder of clouds one at a time, or a calibration.yaml, until the window is closed.

    The frames of ``calibration`` are drawn too, or those of a calibration.yaml in the folder. ``frame`` is the one that
    the clouds are in: by default the first LiDAR's. With ``screenshot``, the first view is saved there instead.
    """
    clouds, known = _contents(Path(path), calibration)
    if known and frame:
        require_choice("frame", frame, known.tree.frames)
    if screenshot and Path(screenshot).suffix.lower() not in (".png", ".jpg"):
        raise InputError(f"{screenshot}: a screenshot is a picture. End its name with .png or .jpg.")
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError(
            "There is no display to open a window on. Run this on a desktop or through 'ssh -X'; or save a picture "
            "with 'xvfb-run rigcal view PATH --screenshot view.png'."
        )
    with Window(f"rigcal: {Path(path).name}") as window:
        if known:
            window.add_frames(known, frame or next(iter(known.lidars), known.tree.root))
        if clouds:
            window.add_clouds(len(clouds), lambda index: _points_and_colours(clouds[index]))
        if screenshot:
            write_bytes(screenshot, encode_image(Path(screenshot).suffix, window.picture()))
        else:
            window.run()


def _contents(path: Path, calibration: Calibration | StrPath | None) -> tuple[Sequence[Path], Calibration | None]:
    if path.suffix.lower() in (".yaml", ".yml"):
        return [], as_calibration(path)
    beside = path / "calibration.yaml"
    calibration = calibration or (beside if beside.is_file() else None)
    clouds = CloudFiles.find(path)
    if not clouds and not beside.is_file():
        raise InputError(f"{path}: found no cloud there. Give a PLY, PCD or LAS file, a folder, or a calibration.yaml.")
    return clouds, None if calibration is None else as_calibration(calibration)


def _points_and_colours(path: Path) -> tuple[Floats, Floats]:
    """A cloud with no colours of its own is coloured by range."""
    if coloured := read_coloured(path):
        return coloured[0], coloured[1] / 255
    points = CloudFiles(LidarSpec(data=path)).read(0).points
    return points, range_colours(np.linalg.norm(points, axis=1, keepdims=True))[:, 0, ::-1] / 255
