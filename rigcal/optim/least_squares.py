"""The one Levenberg-Marquardt behind every large solve. It eliminates each view's own unknowns before it solves."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform, retract
from rigcal.optim.normal_equations import Key, Layout, NormalEquations, ResidualBlock


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns.

    ``poses`` and ``vectors`` are shared by all views. Each view owns a 4x4 root_from_board in ``local_poses``, and a row of
    ``local_parameters``; its columns are the board's step (six), then the extras.
    """

    poses: Mapping[Key, Transform]
    vectors: Mapping[Key, Floats]
    local_poses: Floats
    local_parameters: Floats | None = None

    @property
    def local_shape(self) -> tuple[int, int]:
        return len(self.local_poses), 6 + (0 if self.local_parameters is None else self.local_parameters.shape[1])

    def layout(self, fixed: Collection[Key]) -> Layout:
        sizes = dict.fromkeys(self.poses, 6) | {key: len(vector) for key, vector in self.vectors.items()}
        return Layout({key: size for key, size in sizes.items() if key not in fixed}, *self.local_shape)

    def retracted(self, layout: Layout, shared: Floats, own: Floats) -> State:
        local_poses = self.local_poses.copy()
        if len(local_poses):
            local_poses[:, :3, :3] = Rotation.from_rotvec(own[:, :3]).as_matrix() @ local_poses[:, :3, :3]
            local_poses[:, :3, 3] += own[:, 3:6]
        at = layout.columns
        return replace(
            self,
            poses={key: retract(pose, shared[at[key]]) if key in at else pose for key, pose in self.poses.items()},
            vectors={key: value + shared[at[key]] if key in at else value for key, value in self.vectors.items()},
            local_poses=local_poses,
            local_parameters=None if self.local_parameters is None else self.local_parameters + own[:, 6:],
        )


class Term(Protocol):
    """Measurements of one kind. With ``jacobians`` false, only the residuals are read."""

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock: ...


@dataclass(frozen=True, eq=False)
class Prior:
    """Pulls a shared vector to ``mean``; ``whitening`` is a square root of the prior's precision."""

    key: Key
    mean: Floats
    whitening: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        residuals = self.whitening @ (state.vectors[self.key] - self.mean)
        return ResidualBlock(residuals[:, None], d_global={self.key: self.whitening[:, None, :]})


@dataclass(frozen=True, eq=False)
class Solution:
    """``rows`` (one a term) and ``equations`` are linearised at ``state``."""

    state: State
    blocks: list[ResidualBlock]
    equations: NormalEquations
    cost: float
    converged: bool

    def covariance(self, keys: Iterable[Key]) -> Floats:
        """The joint covariance of these unknowns, if the residuals are independent and of unit variance."""
        columns = self.equations.layout.indices(keys)
        return self.equations.global_covariance[np.ix_(columns, columns)]


def solve(
    terms: Sequence[Term], state: State, fixed: Collection[Key] = (), iterations: int = 100, tolerance: float = 1e-3
) -> Solution:
    """Stops once a step gains less than ``tolerance``, in the units of one squared whitened residual."""
    layout = state.layout(fixed)
    damping, converged = 1e-8, False
    for iteration in range(iterations + 1):
        rows = [term.evaluate(state, True) for term in terms]
        equations, cost = NormalEquations.of(rows, layout), sum(part.cost() for part in rows)
        if converged or iteration == iterations:
            break
        while damping < 1e8:
            step = equations.step(damping)
            if damping < 1e-6 and 0 <= equations.expected_gain(*step) < tolerance:
                return Solution(state, rows, equations, cost, True)
            trial = state.retracted(layout, *step)
            gain = cost - sum(term.evaluate(trial, False).cost() for term in terms)
            if gain > 0:
                converged = gain < tolerance and damping < 1e-3
                state, damping = trial, max(damping / 10, 1e-12)
                break
            if gain > -tolerance:
                return Solution(state, rows, equations, cost, True)
            damping = max(damping * 10, 1e-6)
        else:
            break
    return Solution(state, rows, equations, cost, converged)
