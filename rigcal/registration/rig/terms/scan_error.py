"""The error that all points of one scan have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Solution, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.base import BoardTerm, Outlier, TermInputs, winsorised
from rigcal.registration.rig.terms.ray_hits import ScanGroup

# The parts of a board's step that share a variance: tilt, roll about the normal, translation along the board, depth.
_COMPONENTS = np.array([0, 0, 1, 2, 2, 3])
# What real captures show. Its weight fades past _FEW_VIEWS; below, a few lucky views could claim perfection.
_USUAL_NOISE = np.array([np.radians(0.4), np.radians(0.15), 3e-3, 4e-3])
_FEW_VIEWS = 4
# Both are lengths of the whitened error, over its six directions.
_ROBUST_SCALE = 7.0
_OUTLIER_LIMIT = 6.5


class ScanErrorTerm(BoardTerm):
    """r = e / sigma, for each scan's own error e, which is laid out as a step of the board.

    Errors within a view are correlated: the board moved a little, the beams that hit it have biases, the camera errs at
    that spot. Without this random effect, hundreds of points would count as independent. Its tilt and depth act along
    the rays, and so leave the edges where they are.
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

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        group = self._group
        d_local = np.broadcast_to(np.diag(1 / self._sigmas), (len(group.views), 6, 6))
        residuals = group.scan_errors(state) / self._sigmas
        return ResidualBlock(residuals, {}, group.views, d_local, 6 + group.columns, _ROBUST_SCALE)

    @classmethod
    def estimate_noise(cls, terms: Sequence[Self], model: RigModel, solution: Solution) -> Floats:
        """sigma^2 = sum of e^2 / degrees of freedom used (MacKay, "Bayesian Interpolation", 1992)."""
        groups = [term._group for term in terms]
        errors = np.concatenate([group.scan_errors(solution.state) for group in groups])
        squares = winsorised(errors**2, terms[0]._sigmas ** 2).sum(axis=0)
        usual = _USUAL_NOISE * min(_FEW_VIEWS / len(errors), 1) ** 2
        freedom = np.bincount(_COMPONENTS, used_freedom(groups, model, solution))
        return np.sqrt((np.bincount(_COMPONENTS, squares) + usual**2) / (freedom + 1))[_COMPONENTS]

    @classmethod
    def outliers(cls, terms: Sequence[Self], state: State) -> Iterator[Outlier]:
        for term in terms:
            for view, error in zip(term._group.views, term._group.scan_errors(state), strict=True):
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
