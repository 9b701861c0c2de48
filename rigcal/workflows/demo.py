"""``rigcal demo``: a simulated car, calibrated and fused, with the truth to hold the result against."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigcal.errors import InputError
from rigcal.files.atomic import StrPath, write_text
from rigcal.formats.calibration import Calibration
from rigcal.report.demo_picture import demo_picture
from rigcal.sensors.cameras.images import read_image
from rigcal.sensors.lidars.ply import read_ply
from rigcal.simulation.capture import simulate
from rigcal.simulation.drives import write_drive
from rigcal.simulation.folder import TRUTH_HEADER, write_capture, write_image
from rigcal.simulation.motion import Drive
from rigcal.simulation.rigs import demo_car
from rigcal.simulation.scoring import TruthError, truth_error
from rigcal.simulation.streets import street
from rigcal.workflows.calibrate import calibrate
from rigcal.workflows.colorize import colorize

_VIEWS = 27
_SCANS = 4
_DRIVE = Drive(speed=10, start_time=1_750_000_000)


@dataclass(frozen=True)
class DemoResult:
    """``errors`` holds, for each camera, how far its calibration against the LiDAR is from the truth."""

    calibration: Calibration
    errors: Mapping[str, TruthError]


def demo(output: StrPath) -> DemoResult:
    """Simulate a stereo pair behind a windshield and a roof LiDAR; calibrate them; and colour a short drive."""
    folder = Path(output)
    _claim(folder)
    car, scene = demo_car(), street(np.random.default_rng(0))
    rig = write_capture(simulate(car, _VIEWS, scene=scene), folder, images=True)
    drive = write_drive(car, scene, _DRIVE, folder, _SCANS, every=2)
    calibration = calibrate(rig, folder, cache=False)
    colorize(drive, calibration, folder / "coloured", overlays=True, map_voxel=0.04)
    overlay = read_image(min((folder / "coloured" / "overlays" / "left").glob("*.jpg")))
    write_image(folder / "demo.jpg", demo_picture(overlay, read_ply(folder / "coloured" / "map.ply")))
    return DemoResult(calibration, {name: truth_error(car, calibration, name, "lidar") for name in car.cameras})


def _claim(folder: Path) -> None:
    """The demo's files have the names that a user's own are likely to have, and must not replace those."""
    truth = folder / "truth.yaml"
    if truth.is_file() and truth.read_bytes().startswith(TRUTH_HEADER.encode()):
        return
    for name in ("rig.yaml", "drive.yaml", "calibration.yaml", "truth.yaml", "lidar", "left", "right", "drive"):
        if (folder / name).exists():
            raise InputError(f"{folder / name}: is not an earlier demo's, and would be replaced. Choose a new folder.")
    write_text(truth, TRUTH_HEADER)
