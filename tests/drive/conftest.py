from dataclasses import replace

import numpy as np
import pytest

from benchmarks.town_cases import mounted, town_car, truth_of
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town

SCANS = 36
FLAWS = Flaws({"camera_90": 0.03, "corner": -0.02}, {"camera_90": 0.03})


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """A camera with a rolling shutter that looks left, a roof LiDAR that faces back, and a tilted one at a corner."""
    rng = np.random.default_rng(0)
    car = town_car(rng, 32, [90], size=(640, 400), lidar_rpy_deg=(0, 0, 170))
    car.lidars["corner"], car.mounts["corner"] = spinning_lidar(16), mounted(rng, (1.5, -0.8, 1.0), (0, 15, -45))
    streets = Town(rng, SCANS / 10)
    rig = write_town_drive(car, streets, tmp_path_factory.mktemp("town"), SCANS, FLAWS)
    return rig, replace(truth_of(car), time_offsets=FLAWS.time_offsets, readout_times=FLAWS.readout_times), car, streets
