"""Noise levels, estimated from what a solution leaves unexplained."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.least_squares import Solution
from rigcal.registration.rig.model import LidarNoise, RigModel
from rigcal.registration.rig.problem import Problem

# The parts of a board's step that share a variance: tilt, spin, shift along the board, and depth.
_KINDS = np.array([0, 0, 1, 2, 2, 3])
# What a careful capture shows. It counts as one more view, so that a handful of lucky views cannot claim perfection.
_USUAL = np.array([np.radians(0.1), np.radians(0.1), 1e-3, 1e-3])
_LEAST_EDGE_NOISE = 5e-4
_WILD = 3.5


def with_estimated_noise(problem: Problem, solution: Solution) -> RigModel:
    if not problem.groups:
        return problem.model
    variances = np.einsum("vii->vi", solution.equations.own_covariance())[:, 6:]
    lidars = {group.lidar for group in problem.groups}
    noise = {name: _lidar_noise(problem, name, variances) for name in lidars}
    return replace(problem.model, lidar_noise={**problem.model.lidar_noise, **noise})


def _lidar_noise(problem: Problem, lidar: str, all_variances: Floats) -> LidarNoise:
    old, state = problem.model.lidar_noise[lidar], problem.state
    assert state.extras is not None
    places = [np.ix_(group.views, group.columns) for group in problem.groups if group.lidar == lidar]
    steps = np.concatenate([state.extras[place] for place in places])
    # The share of each step that the data set, and not its prior: the degrees of freedom that it used (MacKay).
    used = np.clip(1 - np.concatenate([all_variances[place] for place in places]) / old.per_view**2, 0, 1).sum(axis=0)
    squares = _capped(steps**2, old.per_view**2).sum(axis=0)
    per_view = np.sqrt((np.bincount(_KINDS, squares) + _USUAL**2) / (np.bincount(_KINDS, used) + 1))[_KINDS]

    planes = [term.evaluate(state, False).squares for term in problem.planes if term.group.lidar == lidar]
    patch_squares = _capped(np.concatenate(planes), 1)
    spare = max(len(patch_squares) - 3 * len(steps), 1)
    patch_factor = max(old.patch_factor * np.sqrt(patch_squares.sum() / spare), 1)

    edges = [term for term in problem.edges if term.group.lidar == lidar]
    edge_variances = np.concatenate([term.sigmas for term in edges]) ** 2
    edge = old.edge
    if len(edge_variances):
        edge_squares = _capped(np.concatenate([term.distances(state) for term in edges]) ** 2, edge_variances)
        edge_squares *= len(edge_squares) / max(len(edge_squares) - used[2:5].sum(), len(edge_squares) / 3)
        change = np.average(edge_squares - edge_variances, weights=edge_variances**-2)
        edge = np.sqrt(max(old.edge**2 + change, _LEAST_EDGE_NOISE**2))
    return LidarNoise(per_view, float(patch_factor), float(edge))


def _capped(squares: Floats, variances: Floats | float) -> Floats:
    return np.minimum(squares, _WILD**2 * variances)
