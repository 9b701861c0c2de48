import shutil

import numpy as np
import pytest

from benchmarks.street_truth import plain_car
from rigcal.simulation.drives import write_drive
from rigcal.simulation.motion import Drive
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.streets import street


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    folder, car = tmp_path_factory.mktemp("drive"), plain_car(32, (480, 300))
    write_drive(car, street(np.random.default_rng(0)), Drive(10, 0.1, 1.7e9), folder, 3)
    true_calibration(car).save(folder / "calibration.yaml")
    return folder


@pytest.fixture
def drive(recorded, tmp_path):
    """The rig file, calibration and output folder of a short drive that the test may spoil."""
    folder = shutil.copytree(recorded, tmp_path / "car")
    return folder / "drive.yaml", folder / "calibration.yaml", tmp_path / "out"
