"""Squares that a printer made oblong."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rigcal.models.optics.lens import Lens
from rigcal.optim.least_squares import Prior, solve
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.lens_fit import lens_prior
from rigcal.registration.reprojection import flex_prior
from rigcal.targets.board import Board
from rigcal.verdict import Finding

# A smaller stretch moves nothing that matters, and a lens's own misfit can feign it.
MIN_STRETCH = 0.0015
MIN_SIGMAS = 6.0
# A larger one was no printer's doing, and the scale along the other side is in doubt too.
_WARNED_STRETCH = 0.015
_STRETCH_SIGMA = 0.05
# Pixels are square to about this, which tells a stretch of the board from one of the image where it is never rolled.
_PIXEL_ASPECT_SIGMA = 0.01


def stretch_of(board: Board, adjustments: Iterable[Adjustment]) -> float:
    """By what share the board is longer along y than it is said to be, against x. Zero unless the corners show it."""
    seeing = [one for one in adjustments if any(one.boards[seen.board] is board for seen in one.seen)]
    # A square grid's labels may be a quarter turn apart from view to view.
    if not seeing or 1 in board.symmetries:
        return 0.0
    # Given intrinsics may feign a stretch, or may have been fitted to this same board and have taken its stretch up.
    held, freed = _fitted_stretch(board, seeing), _fitted_stretch(board, [_with_free_lens(one) for one in seeing])
    return min(held, freed, key=abs) if held * freed > 0 else 0.0


def _with_free_lens(adjustment: Adjustment) -> Adjustment:
    if adjustment.prior is None and isinstance(adjustment.camera, Lens):
        return replace(adjustment, prior=lens_prior(adjustment.name, adjustment.camera))
    return adjustment


def _fitted_stretch(board: Board, adjustments: Iterable[Adjustment]) -> float:
    """One Gauss-Newton step for each camera, and their mean by precision."""
    key, precision, weighted_sum = ("stretch", board.name), 0.0, 0.0
    for adjustment in adjustments:
        state = replace(adjustment.state, vectors={**adjustment.state.vectors, key: np.zeros(1)})
        priors = [flex_prior(one) for one in adjustment.boards if one.name in adjustment.flex]
        priors += [Prior.about(key, [0], [_STRETCH_SIGMA]), *_camera_priors(adjustment)]
        equations = solve([adjustment.term, *priors], state, iterations=0).equations
        (column,) = equations.layout.columns[key]
        precision += 1 / equations.global_covariance[column, column]
        weighted_sum += equations.step()[0][column] / equations.global_covariance[column, column]
    stretch = float(weighted_sum / precision)
    return stretch if abs(stretch) > max(MIN_STRETCH, MIN_SIGMAS / np.sqrt(precision)) else 0.0


def oblong_squares(board: Board, stretch: float) -> Finding:
    message = (
        f"The pattern of the board '{board.name}' is {abs(stretch):.2%} {'longer' if stretch > 0 else 'shorter'} down "
        "than across, against what its target says. That was fitted, with its area taken as right."
    )
    advice = "Measure the print both ways. A chessboard or ChArUco takes `square: [width, height]`."
    return Finding("warning" if abs(stretch) > _WARNED_STRETCH else "note", "board_aspect", message, advice)


def _camera_priors(adjustment: Adjustment) -> list[Prior]:
    if adjustment.prior is None:
        return []
    camera = adjustment.camera
    if camera.parameter_names[:2] != ("fx", "fy"):
        return [adjustment.prior]
    square_pixels = np.zeros((1, len(camera.parameters)))
    square_pixels[0, :2] = np.array([1, -1]) / (_PIXEL_ASPECT_SIGMA * camera.fx)
    return [adjustment.prior, Prior(adjustment.key, camera.parameters, square_pixels)]
