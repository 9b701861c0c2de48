"""A board's calibration, refined on a drive, beside each of them alone. The argument is the count of rigs."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import rigcal
from benchmarks.drive_cases import sigmas_off
from benchmarks.town_cases import town_car, truth_of
from rigcal.simulation.boards import chessboard
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import Station
from rigcal.simulation.scoring import truth_error
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town

VIEWS = 10
SCANS = 30
CAMERA = "camera_0"


def trial(seed):
    """The pixels by which each of the three is off, and the refined pose's errors in its sigmas."""
    rng = np.random.default_rng([seed, 21])
    car = replace(town_car(rng, 32, size=(640, 400)), stations=(Station((CAMERA, "lidar")),))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        boards = write_capture(simulate(car, VIEWS, seed=seed, boards=[chessboard()]), folder)
        drive = write_town_drive(car, Town(rng, SCANS / 10), folder, SCANS, Flaws(), "drive", intrinsics=False)
        from_board, from_drive = rigcal.calibrate(boards, force=True, cache=False), rigcal.calibrate(drive, force=True)
        drive.write_text(drive.read_text().replace("type: camera", "type: camera\n    refine_intrinsics: true"))
        refined = rigcal.refine(drive, from_board).calibration
    pixels = [truth_error(car, found, CAMERA, "lidar").pixels for found in (from_board, from_drive, refined)]
    print(f"rig {seed}: board {pixels[0]:.2f} px, drive {pixels[1]:.2f}, both {pixels[2]:.2f}", flush=True)
    return pixels, sigmas_off(refined, truth_of(car), CAMERA)


def main():
    pixels, sigmas = zip(*map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 50)), strict=True)
    print(f"median of board, drive and both: {np.median(pixels, axis=0).round(2)} px")
    print(f"the 95% intervals hold {np.mean(np.array(sigmas) < 1.96):.0%} of the refined poses' numbers")


if __name__ == "__main__":
    main()
