"""Nuisance parameters, each fitted only as far as the data shows it.

A parameter that the poses barely separate from the extrinsics soaks up every small misfit, and drags the extrinsics
with it. Such a one is held at its nominal value, and the covariance allows for its being wrong.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import HELD_SIGMA, Prior, Solution
from rigcal.registration.problem.nuisances import (
    EDGE_LAG,
    PRINT_OFFSET,
    PRINT_SKEW,
    RANGE_OFFSET,
    STATED_BOARD_SIZE,
    STATED_PRINT_OFFSET,
)
from rigcal.registration.rig.model import CENTRE, SIZE, SKEW, RigModel
from rigcal.registration.rig.outline import OPEN_SIGMAS
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.terms.edge import LAG_SIGMAS
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.board import Board
from rigcal.targets.in_images.outline import SeenOutline

# Where a range offset is fitted, its prior is this wide, so that the data decides.
RANGE_OFFSET_SIGMA = 2 * RANGE_OFFSET
# A pattern cannot be printed farther off centre than this share of the margin.
_MARGIN_SHARE = 1 / 3
# A parameter is fitted if the data alone fixes it to this share of its usual size.
_SHOWN_SHARE = 0.5
# A departure from the nominal value counts as far as its square exceeds this many of its variances.
_SIGNIFICANT = 7
# Where edges and pattern disagree, the pattern's share of the error is taken as this, one sigma.
_PATTERN_SHARE_OF_LAG = 0.25


def with_lags_freed(model: RigModel, views: Sequence[LinkedView]) -> RigModel:
    """Beside a pattern, the edges' lag is seen directly."""
    for lidar in _showing_pattern(views):
        model = model.with_prior(Prior.about(("edge_lag", lidar), [0, 0], LAG_SIGMAS))
    return model


def with_settled_nuisances(
    problem: Problem, solution: Solution, outlines: Mapping[str, SeenOutline], known_offsets: Collection[str]
) -> RigModel:
    """``solution`` is with every one of them free. ``outlines`` holds what the images show, by the board's name."""
    model, with_pattern = problem.model, _showing_pattern(problem.views)
    for lidar in model.lidars:
        if lidar not in known_offsets:
            model = _with_range_offset(model, lidar, solution, _of_the_ink(problem.views, lidar))
        if lidar in with_pattern:
            distance = problem.usual_range(lidar)
            disagreement = model.vectors["edge_lag", lidar] @ (1 / distance, 1)
            model = model.with_prior(
                Prior.held(("pattern_lag", lidar), [0]), np.abs([_PATTERN_SHARE_OF_LAG * disagreement])
            )
        else:
            model = model.with_prior(Prior.held(("edge_lag", lidar), [0, 0]), EDGE_LAG)
    for board in model.boards:
        if ("outline", board.name) in model.vectors:
            model = _with_outline(model, board, solution, outlines.get(board.name))
    return model


def _showing_pattern(views: Sequence[LinkedView]) -> set[str]:
    return {lidar for view in views for lidar, scan in view.scans.items() if scan.pattern}


def _of_the_ink(views: Sequence[LinkedView], lidar: str) -> float:
    """The part of a range offset that the ink's dark bias explains."""
    scans = [view.scans[lidar] for view in views if lidar in view.scans]
    return max((scan.dark_bias * scan.usual_cover for scan in scans), key=abs, default=0)


def _with_range_offset(model: RigModel, lidar: str, solution: Solution, nominal: float) -> RigModel:
    key = ("range_offset", lidar)
    variance = _data_variances(solution.covariance([key]), np.array([RANGE_OFFSET_SIGMA]))
    if variance[0] < (_SHOWN_SHARE * RANGE_OFFSET) ** 2:
        return model
    return model.with_prior(Prior.held(key, [nominal]), np.array([RANGE_OFFSET]))


def _with_outline(model: RigModel, board: Board, solution: Solution, seen: SeenOutline | None) -> RigModel:
    key = ("outline", board.name)
    outline, variances = model.vectors[key], np.diag(solution.covariance([key]))
    mean, sigmas, considered = outline.copy(), OPEN_SIGMAS.copy(), np.zeros(len(outline))
    mean[SKEW], sigmas[SKEW] = 0, _grown(PRINT_SKEW, outline[SKEW], variances[SKEW])
    if board.size:
        mean[SIZE] = board.size
        sigmas[SIZE] = _grown(STATED_BOARD_SIZE, outline[SIZE] - board.size, variances[SIZE])

    margins = np.maximum(outline[SIZE] - board.pattern_size, 0) / 2
    usual = np.clip(_MARGIN_SHARE * margins, STATED_PRINT_OFFSET, PRINT_OFFSET)
    shown = _data_variances(np.diag(variances[CENTRE]), OPEN_SIGMAS[CENTRE]) < (_SHOWN_SHARE * PRINT_OFFSET) ** 2
    for axis in range(2):
        if board.outline_centre:
            mean[axis] = _stated_centre(board, outline[CENTRE], variances[CENTRE])[axis]
            sigmas[axis] = STATED_PRINT_OFFSET
        elif seen and np.isfinite(seen.sigma[axis]):
            mean[axis], sigmas[axis] = seen.centre[axis], seen.sigma[axis]
        elif shown[axis]:
            mean[axis], sigmas[axis] = 0, _grown(usual[axis], outline[axis], variances[axis])
        else:
            mean[axis], sigmas[axis], considered[axis] = 0, HELD_SIGMA, usual[axis]
    return model.with_prior(Prior.about(key, mean, sigmas), considered)


def _stated_centre(board: Board, fitted: Floats, variances: Floats) -> Floats:
    """As on the upright board, unless the data clearly shows that it was held the other way up."""
    stated = np.array(board.outline_centre)
    upright, turned = (
        ((fitted - centre) ** 2 / (variances + STATED_PRINT_OFFSET**2)).sum() for centre in (stated, -stated)
    )
    return -stated if 2 in board.symmetries and turned < upright - _SIGNIFICANT else stated


def _grown(usual: float, departure: Floats | float, variance: Floats | float) -> Floats:
    """A prior's sigma, grown by what a departure from its mean shows beyond its own noise."""
    return np.sqrt(usual**2 + np.maximum(np.square(departure) - _SIGNIFICANT * variance, 0))


def _data_variances(posterior: Floats, prior_sigmas: Floats) -> Floats:
    """Precisions add, so the data's is the posterior's less the prior's."""
    return 1 / np.maximum(1 / np.diag(posterior) - prior_sigmas**-2, 1e-9)
