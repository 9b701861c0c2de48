"""Noise levels, estimated from what a solution leaves unexplained."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Solution
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.model import LidarNoise, RigModel
from rigcal.registration.rig.problem import Problem

# The parts of a board's step that share a variance: tilt, spin, shift along the board, and depth.
_KINDS = np.array([0, 0, 1, 2, 2, 3])
# What real captures show. It has a say that fades with their number, so that a few lucky views cannot claim perfection.
_USUAL = np.array([np.radians(0.4), np.radians(0.15), 3e-3, 4e-3])
_FEW_VIEWS = 4
MIN_EDGE_NOISE = 5e-4
_WILD = 3.5
MAX_ALIKE = 0.75


def corner_noise(fit: CameraFit) -> float:
    """The noise of independent corners that would place a board as well as this camera's do.

    A lens that is a little off, or a board that is not flat, makes neighbouring corners err alike, and such errors do
    not average out. Over a grid whose neighbours correlate by r, the mean's error grows by (1 + r) / (1 - r).
    """
    assert fit.adjustment is not None
    residuals, views = fit.adjustment.residuals, fit.adjustment.term.views
    products = (residuals[1:] * residuals[:-1]).sum(axis=1)[views[1:] == views[:-1]]
    alike = np.clip(products.mean() / (2 * np.mean(residuals**2) + 1e-12), 0, MAX_ALIKE)
    return float(fit.sigma * (1 + alike) / (1 - alike))


def with_estimated_noise(problem: Problem, solution: Solution) -> RigModel:
    if not problem.groups:
        return problem.model
    variances = np.einsum("vii->vi", solution.equations.local_covariance())[:, 6:]
    lidars = {group.lidar for group in problem.groups}
    noise = {name: _lidar_noise(problem, name, variances) for name in lidars}
    return replace(problem.model, lidar_noise={**problem.model.lidar_noise, **noise})


def _lidar_noise(problem: Problem, lidar: str, all_variances: Floats) -> LidarNoise:
    old, state = problem.model.lidar_noise[lidar], problem.state
    assert state.local_parameters is not None
    places = [np.ix_(group.views, group.columns) for group in problem.groups if group.lidar == lidar]
    steps = np.concatenate([state.local_parameters[place] for place in places])
    # The share of each step that the data set, and not its prior: the degrees of freedom that it used (MacKay).
    used = np.clip(1 - np.concatenate([all_variances[place] for place in places]) / old.per_view**2, 0, 1).sum(axis=0)
    squares = _capped(steps**2, old.per_view**2).sum(axis=0)
    usual = _USUAL * min(_FEW_VIEWS / len(steps), 1) ** 2
    per_view = np.sqrt((np.bincount(_KINDS, squares) + usual**2) / (np.bincount(_KINDS, used) + 1))[_KINDS]

    edges = [term for term in problem.edges if term.group.lidar == lidar]
    edge_variances = np.concatenate([term.sigmas for term in edges]) ** 2
    edge = old.edge
    if len(edge_variances):
        edge_squares = _capped(np.concatenate([term.distances(state) for term in edges]) ** 2, edge_variances)
        edge_squares *= len(edge_squares) / max(len(edge_squares) - used[2:5].sum(), len(edge_squares) / 3)
        change = np.average(edge_squares - edge_variances, weights=edge_variances**-2)
        edge = np.sqrt(max(old.edge**2 + change, MIN_EDGE_NOISE**2))
    return LidarNoise(per_view, float(edge))


def _capped(squares: Floats, variances: Floats | float) -> Floats:
    return np.minimum(squares, _WILD**2 * variances)
