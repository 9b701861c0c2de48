from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import Capture, simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.rigs import camera_and_lidar


@dataclass(frozen=True)
class Recorded:
    truth: Capture
    rig: Path


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Seven views of a small camera, whose lens is known, and 16 beams."""
    camera = SimulatedCamera(plain_lens(np.random.default_rng(0), (640, 400)))
    truth = simulate(camera_and_lidar(camera=camera, any_mounting=False), 7)
    return Recorded(truth, write_capture(truth, tmp_path_factory.mktemp("recorded"), images=True))
