"""The lens of one model that best imitates a camera of another."""

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS

_STEPS = 15


def imitate(camera: Camera, model: str, points: Floats) -> Lens:
    """The ``model`` lens that projects these points most nearly as ``camera`` does. It is a start for a solver."""
    lens = make_camera(model, camera.image_size, camera.fx, camera.fy, camera.cx, camera.cy)
    if model == "omnidirectional":
        # Near the axis this is the equidistant lens, and unlike all zeros it reaches past 90 degrees.
        lens = lens.with_parameters(np.array([*lens.parameters[:4], -1 / 3, 0, -1 / 45, 0]))
    if model in PERSPECTIVE_MODELS:
        points = points[points[:, 2] > 0.15 * np.linalg.norm(points, axis=1)]
    if not len(points):
        return lens
    wanted = camera.project_unchecked(points)
    damping = 1e-9
    for _ in range(_STEPS):
        pixels, _, d_parameters = lens.linearize(points)
        jacobian, misses = d_parameters.reshape(2 * len(points), -1), (wanted - pixels).ravel()
        gram = jacobian.T @ jacobian
        step = np.linalg.solve(gram + np.diag(damping * np.diag(gram) + 1e-12), jacobian.T @ misses)
        trial = lens.with_parameters(lens.parameters + step)
        before, after = np.mean(misses**2), np.mean((wanted - trial.project_unchecked(points)) ** 2)
        lens, damping = (trial, damping / 10) if after < before else (lens, damping * 1000)
        if abs(before - after) < 1e-3 * before + 1e-4:
            break
    return lens
