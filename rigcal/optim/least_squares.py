"""The one Levenberg-Marquardt solver behind every large problem. docs/formulation.md has its formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform, retract
from rigcal.optim.normal_equations import Key, Layout, NormalEquations, ResidualBlock

# Marquardt's damping, as a share of the diagonal. It starts as Gauss-Newton, as most starts are good.
_FIRST_DAMPING = 1e-8
MIN_DAMPING = 1e-12
MAX_DAMPING = 1e8
# Below this a step is Gauss-Newton's, so its predicted gain can be believed.
_UNDAMPED = 1e-6
# Above this a step is short because it is damped, so a small gain does not show convergence.
_LIGHTLY_DAMPED = 1e-3
# But this many small gains on end do: bolder steps were tried in between, and failed, as they do at a kink in the cost.
MAX_SMALL_GAINS = 10
# A prior this narrow, in metres or radians, outweighs any data.
HELD_SIGMA = 1e-6


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns.

    ``poses`` and ``vectors`` are global. Each view has local unknowns: a 4x4 pose in ``local_poses``, such as its
    board's, and a row of ``local_parameters``. Its columns are the pose's step (six), then the rest.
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

    def retracted(self, layout: Layout, global_step: Floats, local_steps: Floats) -> State:
        local_poses = self.local_poses.copy()
        if len(local_poses):
            local_poses[:, :3, :3] = Rotation.from_rotvec(local_steps[:, :3]).as_matrix() @ local_poses[:, :3, :3]
            local_poses[:, :3, 3] += local_steps[:, 3:6]
        at = layout.columns
        return replace(
            self,
            poses={key: retract(pose, global_step[at[key]]) if key in at else pose for key, pose in self.poses.items()},
            vectors={key: value + global_step[at[key]] if key in at else value for key, value in self.vectors.items()},
            local_poses=local_poses,
            local_parameters=None if self.local_parameters is None else self.local_parameters + local_steps[:, 6:],
        )


class Term(Protocol):
    """Measurements of one kind. With ``jacobians`` false, only the residuals are read."""

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock: ...


@dataclass(frozen=True, eq=False)
class Prior:
    """r = W (x - mean), for the global vector x. W is ``whitening``, a square root of the prior's precision."""

    key: Key
    mean: Floats
    whitening: Floats

    @classmethod
    def about(cls, key: Key, mean: ArrayLike, sigmas: ArrayLike) -> Prior:
        """Each number by itself, with these standard deviations."""
        return cls(key, np.array(mean, dtype=float), np.diag(1 / np.asarray(sigmas, dtype=float)))

    @classmethod
    def held(cls, key: Key, mean: ArrayLike) -> Prior:
        """Unlike a fixed unknown, a held one keeps its columns, so a covariance can allow for its being wrong."""
        return cls.about(key, mean, np.full(np.size(mean), HELD_SIGMA))

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        residuals = self.whitening @ (state.vectors[self.key] - self.mean)
        return ResidualBlock(residuals[:, None], d_global={self.key: self.whitening[:, None, :]})


@dataclass(frozen=True, eq=False)
class Solution:
    """``blocks`` (one a term) and ``equations`` are linearised at ``state``."""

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
    damping, converged, small_gains = _FIRST_DAMPING, False, 0
    for iteration in range(iterations + 1):
        blocks = [term.evaluate(state, True) for term in terms]
        equations, cost = NormalEquations.of(blocks, layout), sum(part.cost() for part in blocks)
        if converged or iteration == iterations:
            break
        while damping < MAX_DAMPING:
            step = equations.step(damping)
            if damping < _UNDAMPED and 0 <= equations.expected_gain(*step) < tolerance:
                return Solution(state, blocks, equations, cost, True)
            trial = state.retracted(layout, *step)
            gain = cost - sum(term.evaluate(trial, False).cost() for term in terms)
            if gain > 0:
                small_gains = small_gains + 1 if gain < tolerance else 0
                converged = small_gains >= (1 if damping < _LIGHTLY_DAMPED else MAX_SMALL_GAINS)
                state, damping = trial, max(damping / 10, MIN_DAMPING)
                break
            if gain > -tolerance:
                return Solution(state, blocks, equations, cost, True)
            damping = max(damping * 10, _UNDAMPED)
        else:
            break
    return Solution(state, blocks, equations, cost, converged)
