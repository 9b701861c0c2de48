"""``rigcal demo``: a simulated car, calibrated and fused, with the truth to hold the result against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rigcal.errors import InputError
from rigcal.files.atomic import StrPath, write_text
from rigcal.files.outputs import keeping_edits
from rigcal.formats.calibration import Calibration
from rigcal.report.demo_picture import demo_picture
from rigcal.sensors.cameras.images import read_image
from rigcal.sensors.lidars.ply import read_ply
from rigcal.simulation.capture import simulate
from rigcal.simulation.drives import write_drive
from rigcal.simulation.folder import TRUTH_HEADER, write_capture, write_image
from rigcal.simulation.lidars import SCAN_PERIOD
from rigcal.simulation.motion import Drive
from rigcal.simulation.rigs import SimulatedRig, demo_car
from rigcal.simulation.scoring import TruthError, truth_error
from rigcal.simulation.streets import street
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town
from rigcal.workflows.calibrate import calibrate
from rigcal.workflows.colorize import colorize

_VIEWS = 27
_SCANS = 4
_DRIVE = Drive(speed=10, start_time=1_750_000_000)
# The drive that is calibrated from: four seconds of one camera, at every other sweep.
_TOWN_SCANS = 20
_TOWN_CAMERA = "left"


@dataclass(frozen=True)
class DemoResult:
    """``errors`` holds, for each camera, how far its calibration against the LiDAR is from the truth.

    ``from_drive`` is one camera's calibration from a drive alone, its lens too, and ``drive_errors`` its error.
    """

    calibration: Calibration
    errors: Mapping[str, TruthError]
    from_drive: Calibration
    drive_errors: Mapping[str, TruthError]


def demo(output: StrPath) -> DemoResult:
    """Simulate a stereo pair behind a windshield and a roof LiDAR; calibrate them; and colour a short drive.

    One camera is then calibrated again, from a drive through town.
    """
    folder = Path(output)
    _claim(folder)
    with keeping_edits("demo", folder, ("rig.yaml", "drive.yaml", "town.yaml", "demo.jpg")):
        return _run(folder)


def _run(folder: Path) -> DemoResult:
    car, scene = demo_car(), street(np.random.default_rng(0))
    rig = write_capture(simulate(car, _VIEWS, scene=scene), folder, images=True)
    drive = write_drive(car, scene, _DRIVE, folder, _SCANS, every=2)
    calibration = calibrate(rig, folder, cache=False)
    colorize(drive, calibration, folder / "coloured", overlays=True, map_voxel=0.04)
    overlay = read_image(min((folder / "coloured" / "overlays" / "left").glob("*.jpg")))
    write_image(folder / "demo.jpg", demo_picture(overlay, read_ply(folder / "coloured" / "map.ply")))
    errors = {name: truth_error(car, calibration, name, "lidar") for name in car.cameras}
    from_drive = calibrate(_write_town(car, folder), folder / "from-drive")
    return DemoResult(
        calibration, errors, from_drive, {_TOWN_CAMERA: truth_error(car, from_drive, _TOWN_CAMERA, "lidar")}
    )


def _write_town(car: SimulatedRig, folder: Path) -> Path:
    """Its rig gives no intrinsics, so nothing of the board is in it."""
    mounts = {name: car.mounts[name] for name in ("lidar", _TOWN_CAMERA)}
    car = replace(car, cameras={_TOWN_CAMERA: car.cameras[_TOWN_CAMERA]}, mounts=mounts)
    town = Town(np.random.default_rng(0), 2 * SCAN_PERIOD * _TOWN_SCANS)
    return write_town_drive(car, town, folder, _TOWN_SCANS, Flaws(), "town", every=2, intrinsics=False)


def _claim(folder: Path) -> None:
    """The demo's files have the names that a user's own are likely to have, and must not replace those."""
    truth = folder / "truth.yaml"
    if truth.is_file() and truth.read_bytes().startswith(TRUTH_HEADER.encode()):
        return
    files = ("rig.yaml", "drive.yaml", "town.yaml", "calibration.yaml", "truth.yaml")
    for name in (*files, "lidar", "left", "right", "drive", "town", "from-drive"):
        if (folder / name).exists():
            raise InputError(f"{folder / name}: is not an earlier demo's, and would be replaced. Choose a new folder.")
    write_text(truth, TRUTH_HEADER)
