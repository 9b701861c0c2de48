"""What is known of a rig at one stage of the solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import State, Term
from rigcal.optim.normal_equations import Key
from rigcal.targets.board import Board

# The places in a ("lidar", name) vector. The margin grows with range, by so much a metre.
RANGE_OFFSET, BEAM_WIDTH_BIAS, MARGIN_SLOPE = range(3)
# The places in an ("outline", board) vector: the board's outer edge, in the pattern's frame.
CENTRE, SKEW, SIZE = slice(0, 2), 2, slice(3, 5)


@dataclass(frozen=True, eq=False)
class LidarNoise:
    """Standard deviations.

    ``per_view`` is of the error that all of one view's points share: a board that trembled, a bias of the beams that
    hit it, the camera's error there. Without it, hundreds of points would count as hundreds of witnesses. It is laid
    out as a step of the board. Its tilt and depth act along the rays, and so leave the edges where they are.
    ``edge`` adds to what the firing step leaves open.
    """

    per_view: Floats = field(default_factory=lambda: np.array([0.02, 0.02, 0.02, 0.02, 0.02, 0.01]))
    edge: float = 0.006


@dataclass(frozen=True, eq=False)
class RigModel:
    """``poses`` holds root_from_sensor. ``vectors`` has the other shared unknowns; a camera with none is held fixed."""

    boards: Sequence[Board]
    poses: Mapping[str, Transform]
    cameras: Mapping[str, Camera]
    vectors: Mapping[Key, Floats]
    priors: Mapping[Key, Sequence[Term]]
    pixel_noise: Mapping[str, float]
    lidar_noise: Mapping[str, LidarNoise]

    def transform(self, a: str, b: str) -> Transform:
        return self.poses[a].inverse() @ self.poses[b]

    def at(self, state: State) -> RigModel:
        cameras = {
            name: camera.with_parameters(state.vectors["camera", name]) if ("camera", name) in state.vectors else camera
            for name, camera in self.cameras.items()
        }
        poses = {name: pose for (_, name), pose in state.poses.items()}
        return replace(self, poses=poses, cameras=cameras, vectors={**self.vectors, **state.vectors})
