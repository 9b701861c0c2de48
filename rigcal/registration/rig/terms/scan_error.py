"""The error that all points of one scan have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Prior, Solution, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.problem.nuisances import ORIENTATION_BIAS
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.base import BoardTerm, Outlier, TermInputs, winsorised
from rigcal.registration.rig.terms.ray_hits import ScanGroup
from rigcal.registration.rig.views import LinkedView

# The parts of a board's step that share a variance: tilt, roll about the normal, translation along the board, depth.
_COMPONENTS = np.array([0, 0, 1, 2, 2, 3])
# What real captures show. Its weight fades past _FEW_VIEWS; below, a few lucky views could claim perfection.
_USUAL_NOISE = np.array([np.radians(0.4), np.radians(0.15), 3e-3, 4e-3])
_FEW_VIEWS = 4
# Both are lengths of the whitened error, over its six directions.
_ROBUST_SCALE = 7.0
_OUTLIER_LIMIT = 6.5


class ScanErrorTerm(BoardTerm):
    """r = (e - beta) / sigma, for each scan's own error e, which is laid out as a step of the board.

    Errors within a view are correlated: the board moved a little, the beams that hit it have biases, the camera errs at
    that spot. Without this random effect, hundreds of points would count as independent. Its tilt and depth act along
    the rays, and so leave the edges where they are.

    beta is a rotation that all of a LiDAR's scans share. A principal point that is a little off, or range offsets that
    grow from beam to beam, tilt every board alike without moving it; left out, that would rotate the whole LiDAR.
    """

    kind = "scan_error"
    first_noise = np.array([0.02, 0.02, 0.02, 0.02, 0.02, 0.01])

    def __init__(self, group: ScanGroup, sigmas: Floats) -> None:
        self.sensor, self._group, self._sigmas = group.lidar, group, sigmas

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        if inputs.state.local_parameters is None:
            return []
        return [cls(group, cls.noise(inputs.model, group.lidar)) for group in inputs.scan_groups]

    @classmethod
    def priors(cls, model: RigModel, views: Sequence[LinkedView]) -> list[Prior]:
        sigmas = np.full(3, ORIENTATION_BIAS)
        return [Prior.about(("orientation_bias", lidar), np.zeros(3), sigmas) for lidar in model.lidars]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        group = self._group
        d_local = np.broadcast_to(np.diag(1 / self._sigmas), (len(group.views), 6, 6))
        d_global = {("orientation_bias", self.sensor): -self._d_bias(state) / self._sigmas[:, None]}
        residuals = self._errors(state) / self._sigmas
        return ResidualBlock(residuals, d_global, group.views, d_local, 6 + group.columns, _ROBUST_SCALE)

    def _d_bias(self, state: State) -> Floats:
        """(views, 6, 3): the bias is about the LiDAR's axes, and each scan's error about its board's."""
        d_bias = np.zeros((len(self._group.views), 6, 3))
        d_bias[:, :3] = self._group.poses(state)[0].transpose(0, 2, 1) @ state.poses["pose", self.sensor].rotation
        return d_bias

    def _errors(self, state: State) -> Floats:
        return self._group.scan_errors(state) - self._d_bias(state) @ state.vectors["orientation_bias", self.sensor]

    @classmethod
    def estimate_noise(cls, terms: Sequence[Self], model: RigModel, solution: Solution) -> Floats:
        """sigma^2 = sum of e^2 / degrees of freedom used (MacKay, "Bayesian Interpolation", 1992)."""
        groups = [term._group for term in terms]
        errors = np.concatenate([term._errors(solution.state) for term in terms])
        squares = winsorised(errors**2, terms[0]._sigmas ** 2).sum(axis=0)
        usual = _USUAL_NOISE * min(_FEW_VIEWS / len(errors), 1) ** 2
        freedom = np.bincount(_COMPONENTS, used_freedom(groups, model, solution))
        return np.sqrt((np.bincount(_COMPONENTS, squares) + usual**2) / (freedom + 1))[_COMPONENTS]

    @classmethod
    def outliers(cls, terms: Sequence[Self], state: State) -> Iterator[Outlier]:
        for term in terms:
            for view, error in zip(term._group.views, term._errors(state), strict=True):
                if np.linalg.norm(error / term._sigmas) > _OUTLIER_LIMIT:
                    angle, distance = np.linalg.norm(error.reshape(2, 3), axis=1)
                    yield scan_outlier(
                        view, term.sensor, f"it lies {1e3 * distance:.0f} mm and {np.degrees(angle):.1f} deg"
                    )


def used_freedom(groups: Sequence[ScanGroup], model: RigModel, solution: Solution) -> Floats:
    """For each of the six directions, the share of each scan's error that the data set and not its prior, summed."""
    posterior = np.einsum("vii->vi", solution.equations.local_covariance)[:, 6:]
    variances = np.concatenate([posterior[np.ix_(group.views, group.columns)] for group in groups])
    return np.clip(1 - variances / ScanErrorTerm.noise(model, groups[0].lidar) ** 2, 0, 1).sum(axis=0)


def scan_outlier(view: int, lidar: str, gap: str) -> Outlier:
    reason = f"{gap} from where the other sensors saw the board, far more than in other views: it may have moved"
    return Outlier(view, lidar, reason)
