import numpy as np
import pytest

from rigcal.simulation.stereo_drives import filmed, road_pair


@pytest.fixture(scope="session")
def film():
    """A pair, and ray-cast images of its drive. After seven frames the right camera is knocked by 0.2 deg of roll."""
    rng = np.random.default_rng(0)
    pair = road_pair(rng, (560, 240))
    return pair, list(filmed([pair] * 7 + [pair.knocked((0, 0, 0.2))] * 5, rng))
