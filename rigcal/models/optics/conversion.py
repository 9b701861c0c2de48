"""The lens of one model that best imitates a camera of another."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform, pose_jacobian
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.optim.least_squares import State, solve
from rigcal.optim.normal_equations import ResidualBlock

POSE = ("pose", "")
_LENS = ("camera", "")
_STEPS = 15
# In square pixels, for each point.
_TOLERANCE = 2e-4
# A perspective lens is fitted to rays within the angle of this cosine.
MIN_COSINE = 0.15


@dataclass(frozen=True, eq=False)
class Imitation:
    """r = project(pose point) - pixel, for the lens that stands in and the pixels of the camera that it imitates."""

    start: Camera
    points: Floats
    pixels: Floats

    @staticmethod
    def state(free: Floats) -> State:
        """``free`` are the lens's first parameters; the others are zero."""
        return State({POSE: Transform()}, {_LENS: free}, np.zeros((0, 4, 4)))

    def lens(self, state: State) -> Camera:
        free = state.vectors[_LENS]
        return self.start.with_parameters(np.pad(free, (0, len(self.start.parameters) - len(free))))

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        lens, pose = self.lens(state), state.poses[POSE]
        points = pose.apply(self.points)
        if not jacobians:
            return ResidualBlock(lens.project_unchecked(points) - self.pixels)
        pixels, d_points, d_lens = lens.linearize(points)
        d_pose = pose_jacobian(d_points, points - pose.translation)
        return ResidualBlock(pixels - self.pixels, {POSE: d_pose, _LENS: d_lens[..., : len(state.vectors[_LENS])]})


def imitate(camera: Camera, model: str, points: Floats) -> Lens:
    """The ``model`` lens that projects these points most nearly as ``camera`` does. It is a start for a solver."""
    lens = make_camera(model, camera.image_size, camera.fx, camera.fy, camera.cx, camera.cy)
    if model == "omnidirectional":
        # Near the axis this is the equidistant lens, and unlike all zeros it reaches past 90 degrees.
        lens = lens.with_parameters(np.array([*lens.parameters[:4], -1 / 3, 0, -1 / 45, 0]))
    if model in PERSPECTIVE_MODELS:
        points = points[points[:, 2] > MIN_COSINE * np.linalg.norm(points, axis=1)]
    if not len(points):
        return lens
    term = Imitation(lens, points, camera.project_unchecked(points))
    solution = solve([term], Imitation.state(lens.parameters), [POSE], _STEPS, _TOLERANCE * len(points))
    return lens.with_parameters(solution.state.vectors[_LENS])
