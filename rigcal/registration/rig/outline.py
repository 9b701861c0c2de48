"""A board's outer edge: where it lies around the pattern, and which way round each view saw it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.optim.least_squares import Prior, Solution
from rigcal.registration.rig.model import CENTRE, SIZE, SKEW, RigModel
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import QUARTER_TURNS, LinkedView
from rigcal.targets.board import Board

_OPEN = np.array([0.1, 0.1, np.radians(1), 0.2, 0.2])
# How well people centre a pattern and measure a board, where they have tried to.
_AS_MADE = np.array([1e-3, 1e-3, np.radians(0.05), 3e-3, 3e-3])
_DOUBT = 7


def first_outline(board: Board, views: Sequence[LinkedView], model: RigModel) -> Floats:
    sizes = [size for view in views for size in _sizes_in_board(view, model)]
    return np.array([0, 0, 0, *(np.median(sizes, axis=0) if board.size is None else board.size)])


def open_prior(board: Board, outline: Floats) -> Prior:
    return Prior(("outline", board.name), outline, np.diag(1 / _OPEN))


def with_settled_outlines(model: RigModel, solution: Solution) -> RigModel:
    """Take the pattern as centred and square on its board, and the given size as right, unless the data objects.

    Most boards are made so, and knowing it steadies the translation. A board that is not keeps its freedom.
    """
    priors = dict(model.priors)
    for board in model.boards:
        key = ("outline", board.name)
        if key not in solution.equations.layout.columns:
            continue
        outline, covariance = model.vectors[key], solution.covariance([key])
        nominal = np.array([0, 0, 0, *(outline[SIZE] if board.size is None else board.size)])
        sigmas = _OPEN.copy()
        for part in [CENTRE, slice(SKEW, SKEW + 1), *([] if board.size is None else [SIZE])]:
            # What the gap from nominal shows beyond its own noise is the variance to allow.
            surplus = np.mean((outline - nominal)[part] ** 2 - _DOUBT * np.diag(covariance)[part])
            sigmas[part] = np.sqrt(_AS_MADE[part] ** 2 + max(surplus, 0))
        priors[key] = [Prior(key, nominal, np.diag(1 / sigmas))]
    return replace(model, priors=priors)


def turned_alike(views: Sequence[LinkedView], model: RigModel) -> list[LinkedView]:
    """Label every view of a board as if it was held the same way up, and so that its longer side is the same one."""
    turned, firsts = [], dict[int, Floats]()
    for view in views:
        board = model.boards[view.board]
        down = firsts.setdefault(view.board, view.root_from_board.rotation[:, 1])
        turns = _turns_keeping_sides(view, board, model)
        quarters = max(turns, key=lambda turn: down @ (view.root_from_board @ QUARTER_TURNS[turn]).rotation[:, 1])
        turned.append(view.turned(board, quarters))
    return turned


def turned_to_fit(problem: Problem) -> list[LinkedView] | None:
    """Turn the views whose off-centre outline lies on the wrong side of the pattern. None if there are none.

    A detector cannot tell a chessboard's two ends apart, and the user may have turned the board over between views.
    """
    views, model, local_parameters = problem.solved_views(), problem.model, problem.state.local_parameters
    changed = False
    for index, board in enumerate(model.boards):
        scanned = [i for i, view in enumerate(views) if view.board == index and view.scans]
        if local_parameters is None or len(scanned) < 4 or not board.symmetries:
            continue
        outline = model.vectors["outline", board.name]
        turns = [0, *(turn for turn in board.symmetries if turn == 2 or abs(np.diff(outline[SIZE])[0]) < 0.03)]
        centres = local_parameters[scanned, 3:5] + outline[CENTRE]
        options = np.stack([centres @ QUARTER_TURNS[turn].rotation[:2, :2] for turn in turns], axis=1)
        choices = _most_alike(options)
        if _scatter(options[np.arange(len(options)), choices]) < 0.4 * _scatter(centres) - 1e-3:
            changed = True
            for i, choice in zip(scanned, choices, strict=True):
                views[i] = views[i].turned(board, turns[choice])
    return views if changed else None


def _most_alike(options: Floats) -> Ints:
    """One of each view's (view, option, 2) points, so that the chosen ones lie closest together."""
    distances = [np.linalg.norm(options - seed, axis=2) for seed in options[:30, 0]]
    return min(distances, key=lambda distance: distance.min(axis=1).sum()).argmin(axis=1)


def _scatter(points: Floats) -> float:
    return float(np.linalg.norm(points - np.median(points, axis=0), axis=1).mean())


def _turns_keeping_sides(view: LinkedView, board: Board, model: RigModel) -> list[int]:
    """A square pattern on an oblong board: only the turns that lay the board's longer side along x, or as given."""
    turns, sizes = [0, *board.symmetries], _sizes_in_board(view, model)
    if 1 not in turns or not sizes:
        return turns
    width, height = np.mean(sizes, axis=0)
    if abs(width - height) < 0.08 * width:
        return turns
    wide = board.size is None or board.size[0] >= board.size[1]
    return [0, 2] if (width > height) == wide else [1, 3]


def _sizes_in_board(view: LinkedView, model: RigModel) -> list[tuple[float, float]]:
    sizes = []
    for lidar, scan in view.scans.items():
        x_axis = (model.poses[lidar] @ scan.found.lidar_from_outline).rotation[:, 0]
        across, down = np.abs(x_axis @ view.root_from_board.rotation[:, :2])
        sizes.append(scan.found.size if across > down else scan.found.size[::-1])
    return sizes
