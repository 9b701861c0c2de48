"""One camera of each model."""

import numpy as np

from rigcal.models.optics.glass import Pane
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.models.optics.windshield import WindshieldCamera

SIZE = (1280, 800)
FOURTEEN = np.array([-0.2, 0.06, 1e-3, -2e-3, 0.01, 0.05, -0.01, 0.004, 2e-3, -1e-3, -3e-3, 1e-3, 0.02, -0.03])
CAMERAS = {
    name: make_camera(name, SIZE, 900, 905, 650, 390, FOURTEEN * np.isin(np.arange(14), used))
    for name, used in PERSPECTIVE_MODELS.items()
}
CAMERAS["fisheye"] = make_camera("fisheye", SIZE, 350, 351, 650, 390, [0.02, -0.004, 1e-3, -1e-4])
CAMERAS["omnidirectional"] = make_camera("omnidirectional", SIZE, 350, 351, 650, 390, [-0.35, 0.03, -0.03, 1e-3])
_GLASS = Pane(0.2, -1.7, 0.005, 1e-4), np.random.default_rng(0).normal(0, 1, (2, 7, 9))
CAMERAS["windshield"] = WindshieldCamera.of(CAMERAS["standard"], *_GLASS)
CAMERAS["glass alone"] = WindshieldCamera.of(CAMERAS["fisheye"], *_GLASS, holds_lens=True)
