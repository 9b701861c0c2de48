"""What is known of a rig at one stage of the solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import State, Term
from rigcal.optim.normal_equations import Key
from rigcal.targets.board import Board

# The places in a ("lidar", name) vector. The beam-width bias grows with range, by so much a metre.
RANGE_OFFSET, BEAM_WIDTH_BIAS, BEAM_WIDTH_SLOPE = range(3)
# The places in an ("outline", board) vector: the board's outer edge, in the pattern's frame.
CENTRE = slice(0, 2)
SKEW = 2
SIZE = slice(3, 5)


@dataclass(frozen=True, eq=False)
class RigModel:
    """``poses`` holds root_from_sensor. ``vectors`` has the other global unknowns; a camera with none is held fixed.

    ``noise`` holds standard deviations, by the kind of term and the sensor.
    """

    boards: Sequence[Board]
    poses: Mapping[str, Transform]
    cameras: Mapping[str, Camera]
    lidars: Sequence[str]
    vectors: Mapping[Key, Floats]
    priors: Mapping[Key, Sequence[Term]]
    noise: Mapping[Key, Floats]

    def transform(self, a: str, b: str) -> Transform:
        return self.poses[a].inverse() @ self.poses[b]

    def with_unknown(self, key: Key, value: Floats, priors: Sequence[Term] = ()) -> RigModel:
        return replace(self, vectors={**self.vectors, key: value}, priors={**self.priors, key: priors})

    def at(self, state: State) -> RigModel:
        cameras = {
            name: camera.with_parameters(state.vectors["camera", name]) if ("camera", name) in state.vectors else camera
            for name, camera in self.cameras.items()
        }
        poses = {name: pose for (_, name), pose in state.poses.items()}
        return replace(self, poses=poses, cameras=cameras, vectors={**self.vectors, **state.vectors})
