"""A board's outer edge: where it lies around the pattern, and which way round each view saw it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.optim.least_squares import Prior
from rigcal.registration.rig.model import CENTRE, SIZE, RigModel
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import QUARTER_TURNS, LinkedView
from rigcal.targets.board import Board

# The prior of an outline that is left to the data: its centre, its skew and its size.
OPEN_SIGMAS = np.array([0.1, 0.1, np.radians(1), 0.2, 0.2])
# Turning views to agree makes even a centred pattern's noise look off centre, by about its scatter. So views are turned
# only if the offset is so many times that, and this many metres more, and only if there are enough of them.
_OFF_CENTRE_SCATTERS = 2.0
MIN_OFF_CENTRE = 0.003
MIN_TURNED_VIEWS = 4
# A turn must cut a view's distance from the others to this share.
_CLEARLY_NEARER = 0.5
# An outline whose sides differ by less than this, in metres or as a share, may be seen a quarter turn off.
_SQUARE_DIFFERENCE = 0.03
_SQUARE_SHARE = 0.08


def first_outline(board: Board, views: Sequence[LinkedView], model: RigModel) -> Floats:
    sizes = [size for view in views for size in _sizes_in_board(view, model)]
    return np.array([0, 0, 0, *(np.median(sizes, axis=0) if board.size is None else board.size)])


def open_prior(board: Board, outline: Floats) -> Prior:
    return Prior.about(("outline", board.name), outline, OPEN_SIGMAS)


def turned_alike(views: Sequence[LinkedView], model: RigModel) -> list[LinkedView]:
    """Label every view of a board as if it was held upright like the first, with its longer side the same one."""
    turned, firsts = [], dict[int, Floats]()
    for view in views:
        board = model.boards[view.board]
        upright = model.poses[next(iter(view.images))] if view.images else view.root_from_board
        down = firsts.get(view.board, upright.rotation[:, 1])
        turns = _turns_keeping_sides(view, board, model)
        quarters = max(turns, key=lambda turn: down @ (view.root_from_board @ QUARTER_TURNS[turn]).rotation[:, 1])
        turned.append(view.turned(board, quarters))
        firsts.setdefault(view.board, turned[-1].root_from_board.rotation[:, 1])
    return turned


def turned_to_fit(problem: Problem) -> list[LinkedView] | None:
    """Turn the views whose off-centre outline lies on the wrong side of the pattern. None if there are none.

    A detector cannot tell a chessboard's two ends apart, and the user may have turned the board over between views.
    """
    views, model, local_parameters = problem.solved_views(), problem.model, problem.state.local_parameters
    changed = False
    for index, board in enumerate(model.boards):
        scanned = [i for i, view in enumerate(views) if view.board == index and view.scans]
        if local_parameters is None or len(scanned) < MIN_TURNED_VIEWS or not board.symmetries:
            continue
        if any(scan.pattern for i in scanned for scan in views[i].scans.values()):
            continue
        outline = model.vectors["outline", board.name]
        is_square = abs(np.diff(outline[SIZE])[0]) < _SQUARE_DIFFERENCE
        turns = [0, *(turn for turn in board.symmetries if turn == 2 or is_square)]
        centres = local_parameters[scanned, 3:5] + outline[CENTRE]
        options = np.stack([centres @ QUARTER_TURNS[turn].rotation[:2, :2] for turn in turns], axis=1)
        choices = _most_alike(options)
        if choices.any() and _is_off_centre(options[np.arange(len(options)), choices]):
            changed = True
            for i, choice in zip(scanned, choices, strict=True):
                views[i] = views[i].turned(board, turns[choice])
    return views if changed else None


def _most_alike(options: Floats) -> Ints:
    """One of each view's (view, option, 2) points, so that the chosen ones lie closest together.

    A view keeps its first unless another is clearly nearer. One that a stand has dragged aside fits neither way.
    """
    distances = [np.linalg.norm(options - seed, axis=2) for seed in options[:30, 0]]
    choices = min(distances, key=lambda distance: distance.min(axis=1).sum()).argmin(axis=1)
    views = np.arange(len(options))
    from_usual = np.linalg.norm(options - np.median(options[views, choices], axis=0), axis=2)
    return np.where(from_usual[views, choices] < _CLEARLY_NEARER * from_usual[:, 0], choices, 0)


def _is_off_centre(centres: Floats) -> bool:
    usual = np.median(centres, axis=0)
    scatter = np.median(np.linalg.norm(centres - usual, axis=1))
    return bool(np.linalg.norm(usual) > _OFF_CENTRE_SCATTERS * scatter + MIN_OFF_CENTRE)


def _turns_keeping_sides(view: LinkedView, board: Board, model: RigModel) -> list[int]:
    """A square pattern on an oblong board: only the turns that lay the board's longer side along x, or as given."""
    turns, sizes = [0, *board.symmetries], _sizes_in_board(view, model)
    if 1 not in turns or not sizes:
        return turns
    width, height = np.mean(sizes, axis=0)
    if abs(width - height) < _SQUARE_SHARE * width:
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
