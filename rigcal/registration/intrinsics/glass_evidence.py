"""Choosing the glass's prior by its evidence: how likely it makes the corners, with every unknown integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from rigcal.arrays import Floats
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.optim.least_squares import Prior
from rigcal.optim.normal_equations import Layout, NormalEquations, solve_symmetric
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.glass_prior import KnotCovariance, KnotGeometry, Scales
from rigcal.registration.reprojection import flex_prior

# A pane's thickness and lever. Windshields are 4 to 6 mm thick, and curve by a few metres' radius close to the lens.
PANE_SIZES = np.array([0.005, 1e-4])
PANE_SIGMAS = np.array([0.0015, 2e-4])
# How far each scale may be expected to lie from its start.
_SPREAD = np.array(Scales(0.5, 0.5, 2.5, 1, 1, 0.7, 2.5, 0.8, 2.5))
# The search's first step, in spreads, and the gain in log evidence below which it stops.
_FIRST_STEP = 0.1
MIN_PROGRESS = 0.3
# In pixels. It stands for a knot that no corner touches.
_UNSEEN = 300.0
# Leans to start from: upright glass, and raked glass before a camera that is mounted any way up.
LEANS = [(0.0, 0.0)] + [
    (rake * x, rake * y) for rake in np.radians([35, 60]) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))
]


def pane_leaning(lean: tuple[float, float], sizes: Floats) -> Pane:
    normal = Scales(*lean).camera_from_pane[:, 2]
    slope_x, slope_y = normal[:2] / max(normal[2], 0.2)
    return Pane(float(slope_x), float(slope_y), *sizes.tolist())


class GlassEvidence:
    """The problem, linearised at ``adjustment`` and boiled down to one noisy measurement of the knots.

    A pane of each lean in ``LEANS`` rides along, as its effect is linear in its thickness and lever.
    """

    def __init__(self, adjustment: Adjustment, lens_prior: Prior | None) -> None:
        camera = adjustment.camera
        assert isinstance(camera, WindshieldCamera)
        self.geometry, self._count = KnotGeometry(camera), camera.spline.knots.size
        matrix, gradient = _linearized(adjustment, camera, lens_prior)
        self._matrix, self._gradient = matrix, gradient
        loose = matrix + np.diag(np.r_[np.full(self._count, _UNSEEN**-2), np.tile(PANE_SIZES**-2, len(LEANS))])
        covariance = _inverse(loose)[0]
        self._noise = covariance[: self._count, : self._count].copy()
        self._knots = -(covariance @ gradient)[: self._count]

    def cost(self, scales: Scales | None) -> float:
        """The negative log evidence, up to a constant. None stands for a spline that is zero."""
        prior = 0 if scales is None else KnotCovariance(self.geometry, scales).matrix
        factor = linalg.cholesky(self._noise + prior, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(factor, self._knots, lower=True, check_finite=False)
        return float(whitened @ whitened / 2 + np.log(np.diag(factor)).sum())

    def best_scales(self, start: Scales, expected: Scales, evaluations: int) -> Scales:
        from scipy.optimize import minimize

        costs = [np.inf]

        def cost_and_gradient(steps: Floats) -> tuple[float, Floats]:
            offsets = steps * _FIRST_STEP
            prior = KnotCovariance(self.geometry, Scales(*(expected + offsets * _SPREAD)))
            inverse, log_determinant = _inverse(self._noise + prior.matrix)
            weighted_knots = inverse @ self._knots
            gradient = prior.gradient(inverse - np.outer(weighted_knots, weighted_knots)) * _SPREAD / 2 + offsets
            return float(weighted_knots @ self._knots + log_determinant + offsets @ offsets) / 2, gradient * _FIRST_STEP

        def stop_when_flat(intermediate_result: Any) -> None:
            costs.append(intermediate_result.fun)
            if costs[-2] - costs[-1] < MIN_PROGRESS:
                raise StopIteration

        first = (np.array(start) - expected) / _SPREAD / _FIRST_STEP
        bounds = [(-3 / _FIRST_STEP, 3 / _FIRST_STEP)] * len(first)
        options = {"maxfun": evaluations}
        found = minimize(cost_and_gradient, first, jac=True, bounds=bounds, options=options, callback=stop_when_flat)
        return Scales(*(expected + found.x * _FIRST_STEP * _SPREAD))

    def pane_gains(self, knot_precision: Floats) -> Floats:
        """The log evidence that a pane of each lean adds."""
        count = self._count
        coupling = self._matrix[:count, count:]
        response = solve_symmetric(self._matrix[:count, :count] + knot_precision, coupling)
        information = (self._matrix[count:, count:] - coupling.T @ response).reshape(len(LEANS), 2, len(LEANS), 2)
        # In standard deviations of the prior.
        mean = PANE_SIZES / PANE_SIGMAS
        precision = np.einsum("lilj->lij", information) * np.outer(PANE_SIGMAS, PANE_SIGMAS) + np.eye(2)
        gradients = (response.T @ self._gradient[:count] - self._gradient[count:]).reshape(-1, 2) * PANE_SIGMAS + mean
        fit = np.einsum("li,lij,lj->l", gradients, np.linalg.inv(precision), gradients)
        return (fit - mean @ mean - np.linalg.slogdet(precision)[1]) / 2


def _linearized(adjustment: Adjustment, camera: WindshieldCamera, lens_prior: Prior | None) -> tuple[Floats, Floats]:
    """The normal equations over the knots and each lean's two sizes, about zero. The rest is eliminated."""
    points, state = adjustment.points, adjustment.state
    rows = adjustment.term.evaluate(replace(state, vectors={**state.vectors, adjustment.key: camera.parameters}), True)
    d_points = camera.lens.linearize(points, False).d_points / adjustment.sigma
    shifts = np.stack([pane_leaning(lean, sizes).origins(points) for lean in LEANS for sizes in np.eye(2)], axis=2)
    rows = replace(rows, d_global={**rows.d_global, ("panes", ""): -d_points @ shifts})
    sizes = {key: d.shape[-1] for key, d in rows.d_global.items()}
    flex = [flex_prior(board).evaluate(state, True) for board in adjustment.boards if board.name in adjustment.flex]
    layout = Layout(sizes, len(adjustment.seen), 6)
    matrix, gradient = NormalEquations.of([rows, *flex], layout).reduced()
    columns_of_camera = layout.columns[adjustment.key]
    lens = columns_of_camera[: 0 if lens_prior is None else len(lens_prior.mean)]
    if lens_prior is not None:
        precision = lens_prior.whitening.T @ lens_prior.whitening
        matrix[np.ix_(lens, lens)] += precision
        gradient[lens] += precision @ (camera.lens.parameters - lens_prior.mean)
    kept = np.r_[columns_of_camera[-camera.spline.knots.size :], layout.columns["panes", ""]]
    gone = np.r_[lens, layout.indices(("flex", name) for name in adjustment.flex)]
    coupling = matrix[np.ix_(gone, kept)]
    response = solve_symmetric(matrix[np.ix_(gone, gone)], coupling)
    matrix, gradient = matrix[np.ix_(kept, kept)] - coupling.T @ response, gradient[kept] - gradient[gone] @ response
    return matrix, gradient - matrix[:, : -2 * len(LEANS)] @ camera.spline.knots.ravel()


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """Of a positive definite matrix, with its log determinant."""
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, np.diag(lower))
    return whole, 2 * float(np.log(np.diag(factor)).sum())
