"""Simulated cars and their drives through town."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.windshield import PANE_PARAMETERS, WindshieldCamera
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.glass import windshield
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.rigs import SimulatedRig
from rigcal.simulation.scoring import true_calibration

# Where a camera sits for each heading in degrees.
PLACES = {0: (0.9, 0.1, 1.4), 90: (0.3, 0.8, 1.5), -90: (0.3, -0.8, 1.5), 180: (-1.2, 0, 1.5)}


def mounted(rng, place, rpy_deg=(0, 0, 0)):
    return Transform.from_rpy(np.radians(rpy_deg) + rng.normal(0, 0.02, 3), place + rng.normal(0, 0.03, 3))


def town_car(rng, beams=32, headings=(0,), glass=False, fisheye=False, size=(800, 500), lidar_rpy_deg=(0, 0, 0)):
    """'lidar' on the roof, and a camera 'camera_HEADING' for each heading."""
    mounts, cameras = {"lidar": mounted(rng, (0.1, 0, 1.85), lidar_rpy_deg)}, {}
    for heading in headings:
        lens = fisheye_lens(rng, size) if fisheye else plain_lens(rng, size, 75)
        cameras[f"camera_{heading}"] = SimulatedCamera(lens, windshield(rng) if glass else None)
        mounts[f"camera_{heading}"] = mounted(rng, PLACES[heading], (0, 0, heading)) @ BODY_FROM_OPTICAL
    return SimulatedRig({"lidar": spinning_lidar(beams)}, cameras, mounts, ())


def truth_of(car):
    """The true calibration. Behind glass, a camera is the windshield model that fits its true rays."""
    truth = true_calibration(car)
    behind_glass = {name: fitted_glass(own, truth.camera(name)) for name, own in car.cameras.items() if own.glass}
    return replace(truth, cameras={**truth.cameras, **behind_glass})


def fitted_glass(simulated, lens):
    pixels = pixel_grid(lens.image_size, 40).reshape(-1, 2)
    origins, directions = simulated.rays(pixels)
    camera = WindshieldCamera.of(lens, Pane(), np.zeros((2, 10, 14)), holds_lens=True)
    linear = camera.linearize(origins + 20 * directions)
    by_knots = linear.d_parameters[:, len(PANE_PARAMETERS) :]
    knots = sparse.linalg.lsqr(by_knots, (pixels - linear.pixels).ravel(), damp=1e-4)[0]
    return camera.with_parameters(np.concatenate([np.zeros(len(PANE_PARAMETERS)), knots]))
