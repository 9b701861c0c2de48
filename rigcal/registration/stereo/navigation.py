"""The navigation's word on each motion, trusted as far as it agrees with the images.

Fixing the scale by the vehicle's known motion is from Graesdal's specialization project on stereo calibration (NTNU,
2020).
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, robust_sigma
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.stereo.motion import EgoMotion
from rigcal.registration.stereo.pair import NAVIGATION_SCALE, SIZE
from rigcal.registration.stereo.reprojection import CHANGE

# Of one step: its rotation in radians, then metres along it and across it.
_FINEST = np.array([1e-4, 0.002, 0.02])
_ASSUMED = np.array([2e-3, 0.03, 0.05])
# A knock cannot explain more than this between the navigation's step and the images', as a share of its length.
MAX_DISAGREEMENT = 0.35
# The same for its rotation: radians, and a share of the angle.
MAX_ROTATION_ERROR = 0.01
MAX_ROTATION_SHARE = 0.1
_REMEMBERED_STEPS = 40
MIN_STEPS = 5
# An error across the step is so many times worse than its size, as it does not average out.
_MOUNTING_FACTOR = 5


@dataclass(frozen=True, eq=False)
class NavigationTerm:
    """r = W (motion - step), for the motions of ``frames`` and the navigation's ``steps``, rescaled. W is (N, 6, 6)."""

    frames: Ints
    steps: Floats
    whitening: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        motions = state.local_poses[self.frames]
        rotations = Rotation.from_matrix(motions[:, :3, :3] @ self.steps[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
        scale = 1 + state.vectors[CHANGE][NAVIGATION_SCALE]
        residuals = np.hstack([rotations, motions[:, :3, 3] - scale * self.steps[:, :3, 3]])
        d_change = np.zeros((len(motions), 6, SIZE))
        d_change[..., NAVIGATION_SCALE] = -np.einsum("nij,nj->ni", self.whitening[..., 3:], self.steps[:, :3, 3])
        whitened = np.einsum("nij,nj->ni", self.whitening, residuals)
        return ResidualBlock(whitened, {CHANGE: d_change}, self.frames, self.whitening)


class NavigationJudge:
    """Learns the navigation's noise from how it differs from the motions that the images show."""

    def __init__(self) -> None:
        self._residuals: deque[Floats] = deque(maxlen=_REMEMBERED_STEPS)
        self._agreed: deque[bool] = deque(maxlen=_REMEMBERED_STEPS)

    @property
    def contradicted(self) -> bool:
        return 2 * sum(self._agreed) < len(self._agreed)

    def term(self, told: Sequence[Transform | None], seen: Sequence[EgoMotion]) -> NavigationTerm | None:
        """Over the frames where the two are near enough to be the same motion."""
        steps = {frame: step for frame, step in enumerate(told) if step is not None and self._admit(step, seen[frame])}
        if not steps or self.contradicted:
            return None
        rotation, along, across = self._noise()
        whitening = np.zeros((len(steps), 6, 6))
        for matrix, step in zip(whitening, steps.values(), strict=True):
            heading = _heading(step)
            matrix[:3, :3] = np.eye(3) / rotation
            matrix[3:, 3:] = np.outer(heading, heading) / along + (np.eye(3) - np.outer(heading, heading)) / across
        return NavigationTerm(np.array(list(steps)), np.array([step.matrix for step in steps.values()]), whitening)

    def _admit(self, step: Transform, seen: EgoMotion) -> bool:
        residual, length = local_coordinates(step, seen.following_from_first), float(np.linalg.norm(step.translation))
        gate = MAX_ROTATION_ERROR + MAX_ROTATION_SHARE * np.linalg.norm(step.rotation_vector)
        agrees = bool(np.linalg.norm(residual[:3]) < gate)
        if seen.has_parallax:
            agrees &= bool(np.linalg.norm(residual[3:]) < MAX_DISAGREEMENT * length + 2 * _ASSUMED[1])
            along = residual[3:] @ _heading(step)
            if agrees:
                across = np.linalg.norm(residual[3:] - along * _heading(step))
                self._residuals.append(np.array([*residual[:3], along, across, length]))
        self._agreed.append(agrees)
        return agrees

    def _noise(self) -> Floats:
        if len(self._residuals) < MIN_STEPS:
            return _ASSUMED
        residuals = np.array(self._residuals)
        along, across, lengths = residuals[:, 3:].T
        # A common error of scale is a nuisance of its own. One of direction is the navigation's mounting.
        scatter = along - lengths * along.sum() / max(lengths.sum(), 1e-9)
        return np.maximum(
            [robust_sigma(residuals[:, :3]), robust_sigma(scatter), _MOUNTING_FACTOR * np.median(across)], _FINEST
        )


def _heading(step: Transform) -> Floats:
    return step.translation / max(float(np.linalg.norm(step.translation)), 1e-9)
