import hashlib
import pickle
import shutil

import numpy as np
import pytest

from benchmarks.street_truth import plain_car
from rigcal.recording import lidar_motion
from rigcal.simulation.drives import write_drive
from rigcal.simulation.motion import Drive
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.streets import street
from rigcal.workflows.colorize import colorize

_MOTIONS = {}


@pytest.fixture(autouse=True)
def _each_motion_searched_once(monkeypatch):
    """Every run surveys its drive by matching scans, and most of these tests run on copies of one drive."""
    search = lidar_motion.search_motion

    def remembered(*arguments):
        key = hashlib.sha256(pickle.dumps(arguments)).digest()
        if key not in _MOTIONS:
            _MOTIONS[key] = search(*arguments)
        return _MOTIONS[key]

    monkeypatch.setattr(lidar_motion, "search_motion", remembered)


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    folder, car = tmp_path_factory.mktemp("drive"), plain_car(32, (480, 300), steps=900)
    write_drive(car, street(np.random.default_rng(0)), Drive(10, 0.1, 1.7e9), folder, 3)
    true_calibration(car).save(folder / "calibration.yaml")
    return folder


@pytest.fixture(scope="session")
def coloured(recorded, tmp_path_factory):
    """That drive's first cloud as each format's file, which no test may change."""
    inputs = recorded / "drive.yaml", recorded / "calibration.yaml"
    kinds = ("ply", "pcd", "las", "laz")
    return {kind: colorize(*inputs, tmp_path_factory.mktemp(kind), format=kind).files[0] for kind in kinds}


@pytest.fixture
def drive(recorded, tmp_path):
    """The rig file, calibration and output folder of a short drive that the test may spoil."""
    folder = shutil.copytree(recorded, tmp_path / "car")
    return folder / "drive.yaml", folder / "calibration.yaml", tmp_path / "out"
