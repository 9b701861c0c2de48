"""What is known of a rig at one stage of the solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import Prior, State, Term
from rigcal.optim.normal_equations import Key
from rigcal.targets.board import Board

Value = TypeVar("Value")

# The places in an ("outline", board) vector: the board's outer edge, in the pattern's frame.
CENTRE = slice(0, 2)
SKEW = 2
SIZE = slice(3, 5)


@dataclass(frozen=True, eq=False)
class RigModel:
    """``poses`` holds root_from_sensor. ``vectors`` has the other global unknowns; a camera with none is held fixed.

    ``noise`` holds standard deviations, by the kind of term and the sensor. ``considered`` holds, for numbers that a
    prior holds still, how far they may truly be off: the covariance allows for that, though the solve does not.
    """

    boards: Sequence[Board]
    poses: Mapping[str, Transform]
    cameras: Mapping[str, Camera]
    lidars: Sequence[str]
    vectors: Mapping[Key, Floats]
    priors: Mapping[Key, Sequence[Term]]
    noise: Mapping[Key, Floats]
    considered: Mapping[Key, Floats] = field(default_factory=dict)

    def transform(self, a: str, b: str) -> Transform:
        return self.poses[a].inverse() @ self.poses[b]

    def range_offset(self, lidar: str) -> float:
        return float(self.vectors["range_offset", lidar][0])

    def with_prior(self, prior: Prior, considered: Floats | None = None) -> RigModel:
        others = {key: sigmas for key, sigmas in self.considered.items() if key != prior.key}
        return replace(
            self,
            priors={**self.priors, prior.key: [prior]},
            considered=others if considered is None else {**others, prior.key: considered},
        )

    def with_unknown(self, key: Key, value: Floats, priors: Sequence[Term] = ()) -> RigModel:
        return replace(self, vectors={**self.vectors, key: value}, priors={**self.priors, key: priors})

    def with_twin(self, sensor: str, twin: str) -> RigModel:
        """With one more sensor, which starts with the pose, the unknowns and the noise of ``sensor``."""

        def of_twin(by_key: Mapping[Key, Value]) -> dict[Key, Value]:
            return {(kind, twin): value for (kind, name), value in by_key.items() if name == sensor}

        priors = {
            key: [replace(prior, key=key) for prior in priors if isinstance(prior, Prior)]
            for key, priors in of_twin(self.priors).items()
        }
        return replace(
            self,
            poses={**self.poses, twin: self.poses[sensor]},
            cameras={**self.cameras, twin: self.cameras[sensor]} if sensor in self.cameras else self.cameras,
            lidars=[*self.lidars, twin] if sensor in self.lidars else self.lidars,
            vectors={**self.vectors, **of_twin(self.vectors)},
            priors={**self.priors, **priors},
            noise={**self.noise, **of_twin(self.noise)},
            considered={**self.considered, **of_twin(self.considered)},
        )

    def at(self, state: State) -> RigModel:
        cameras = {
            name: camera.with_parameters(state.vectors["camera", name]) if ("camera", name) in state.vectors else camera
            for name, camera in self.cameras.items()
        }
        poses = {name: pose for (_, name), pose in state.poses.items()}
        return replace(self, poses=poses, cameras=cameras, vectors={**self.vectors, **state.vectors})
