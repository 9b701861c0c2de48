"""Cross-validation and the jackknife: the fit again without some views, its errors on those, and how far it moves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.transform import local_coordinates
from rigcal.optim.jackknife import jackknife_covariance
from rigcal.optim.least_squares import Solution
from rigcal.optim.normal_equations import Layout, NormalEquations, solve_symmetric
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.left_out import ViewError, measure_views
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.recurrence import recurrence

MAX_FOLDS = 20
# A little of a fold stays, so that what only it determines stands still instead of running off.
_LEFT_OUT_SHARE = 1 - 1e-4


@dataclass(frozen=True, eq=False)
class Fold:
    """``model`` was fitted without the views at ``left_out``."""

    left_out: Ints
    model: RigModel


def split(views: Sequence[LinkedView], most: int = MAX_FOLDS) -> list[Ints]:
    """Views of one board pose stay together, or each would be predicted by its twin."""
    poses = [view.root_from_board for view in views]
    repeated = np.flatnonzero(recurrence(poses) > 1)
    group = np.arange(len(views))
    for place, index in enumerate(repeated):
        leaders = (other for other in repeated[:place] if group[other] == other)
        group[index] = next((other for other in leaders if recurrence([poses[index], poses[other]])[0] > 1), index)
    fold = np.unique(group, return_inverse=True)[1] % most
    return [np.flatnonzero(fold == number) for number in range(fold.max() + 1)]


def equations_of_parts(solution: Solution, parts: Sequence[Ints]) -> Iterator[tuple[Floats, Floats]]:
    """The Schur complement and its gradient, from each part's views alone."""
    layout = solution.equations.layout
    for part in parts:
        part_layout = Layout({key: len(at) for key, at in layout.columns.items()}, len(part), layout.local_size)
        in_part = np.zeros(layout.view_count, bool)
        in_part[part] = True
        blocks = [block.select(in_part[block.views]) for block in solution.blocks if block.views is not None]
        blocks = [replace(block, views=np.searchsorted(part, np.asarray(block.views))) for block in blocks]
        yield NormalEquations.of(blocks, part_layout).reduced()


def refit_folds(fit: JointFit, most: int = MAX_FOLDS) -> list[Fold]:
    """One Gauss-Newton step from the full solution each: views are many, so it lands close to a true refit."""
    solution = fit.solution
    layout = solution.equations.layout
    matrix, gradient = solution.equations.reduced()
    no_steps = np.zeros((layout.view_count, layout.local_size))
    folds, parts = [], split(fit.problem.views, most)
    for left_out, (part_matrix, part_gradient) in zip(parts, equations_of_parts(solution, parts), strict=True):
        step = -solve_symmetric(matrix - _LEFT_OUT_SHARE * part_matrix, gradient - _LEFT_OUT_SHARE * part_gradient)
        folds.append(Fold(left_out, fit.model.at(solution.state.retracted(layout, step, no_steps))))
    return folds


def left_out_errors(folds: Sequence[Fold], views: Sequence[LinkedView]) -> list[ViewError]:
    return [error for fold in folds for error in measure_views(fold.model, [views[index] for index in fold.left_out])]


def jackknife_of_poses(folds: Sequence[Fold], model: RigModel, pairs: Sequence[tuple[str, str]]) -> Floats:
    """The joint covariance of each pair's a_from_b, from the spread of the folds. It assumes only independent views."""
    steps = [
        [local_coordinates(model.transform(*pair), fold.model.transform(*pair)) for pair in pairs] for fold in folds
    ]
    return jackknife_covariance(np.reshape(steps, (len(folds), -1)))
