"""Generalised least squares on a time series with time-correlated noise.

The residuals of step k are r_k = J_k x + sum over lags l of H_kl s_(k+l) + v_k. The noise v is white. Each state in s
is white too, or a first-order Gauss-Markov process. The states are eliminated by a banded Cholesky factorisation, so
time and memory grow linearly with the steps. By the Woodbury identity, the inverse of the residuals' covariance is

    C^-1 = V^-1 - V^-1 H (P + H' V^-1 H)^-1 H' V^-1

where P, the states' prior information, is tridiagonal in time. The noise levels maximise the restricted likelihood
(Patterson and Thompson, Biometrika 58, 1971).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

from rigcal.arrays import Bools, Floats

# The level that holds the correlated states' correlation time, in seconds.
CORRELATION_TIME = "correlation time"
# The levels are fitted on the busiest window of this many steps.
MAX_FITTED_STEPS = 600
MAX_LEVEL_ITERATIONS = 30
# The search stops once an iteration gains less than this in the log-likelihood.
_LIKELIHOOD_TOLERANCE = 0.1
_LOG_STEP = 1e-3
# A level stays within this many of its prior's spreads, which keeps the factorisation well conditioned.
MAX_SPREADS = 2.5


@dataclass(frozen=True)
class Level:
    """The log-normal prior of a noise level: ``spread`` is the standard deviation of its logarithm."""

    typical: float
    spread: float = 2.0
    floor: float = 0.0


@dataclass(frozen=True, eq=False)
class ErrorStates:
    """Some states at each knot. ``levels`` names each one's standard deviation.

    ``effect`` is (steps, lags, rows, states): what those at knot k + lag add to the residuals of step k. Their
    ``correlation_time`` is in seconds: zero for white states, and None for the fitted one.
    """

    levels: Sequence[str]
    effect: Floats
    correlation_time: float | None = None


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """``white`` names the level of each row's white noise, which ``scales`` (steps, rows) multiplies."""

    knots: Floats
    white: Sequence[str]
    scales: Floats
    states: Sequence[ErrorStates]
    priors: Mapping[str, Level]

    def window(self, start: int, stop: int) -> NoiseModel:
        lags = len(self.knots) - len(self.scales)
        states = [replace(group, effect=group.effect[start:stop]) for group in self.states]
        return NoiseModel(self.knots[start : stop + lags], self.white, self.scales[start:stop], states, self.priors)


class Whitener:
    """Forms Y' C^-1 Y for the columns Y, of shape (steps, rows, columns), over the rows that are ``used``."""

    def __init__(self, model: NoiseModel, used: Bools, columns: Floats) -> None:
        self._model = model
        self._levels = [name for group in model.states for name in group.levels]
        self._correlation_times = [group.correlation_time for group in model.states for _ in group.levels]
        weights = used / model.scales
        self._effect = np.concatenate([group.effect for group in model.states], axis=3) * weights[:, None, :, None]
        self._columns = np.where(used[..., None], columns, 0) * weights[..., None]
        self._counts = used.sum(axis=0)

    def products(self, levels: Mapping[str, float]) -> tuple[Floats, float]:
        """Y' C^-1 Y, and log det C but for a constant."""
        band, coupling, plain = self._normal_equations(1 / np.array([levels[name] for name in self._model.white]))
        return self._eliminate(band, coupling, plain, levels)

    def products_again(self, levels: Mapping[str, float]) -> tuple[Floats, float]:
        """The same, for a search over the levels: it keeps each white level's share of the normal equations."""
        weights = np.array([levels[name] for name in sorted(set(self._model.white))]) ** -2.0
        band, coupling, plain = (np.tensordot(weights, shares, 1) for shares in self._shares)
        return self._eliminate(band, coupling, plain, levels)

    @cached_property
    def _shares(self) -> list[Floats]:
        white = np.array(self._model.white)
        parts = [self._normal_equations((white == name).astype(float)) for name in sorted(set(self._model.white))]
        return [np.array(shares) for shares in zip(*parts, strict=True)]

    def _normal_equations(self, row_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """H' V^-1 H as (knots, states, distance below the diagonal), H' V^-1 Y, and Y' V^-1 Y."""
        effect, columns = self._effect * row_weights[:, None], self._columns * row_weights[:, None]
        steps, lags, _, size = effect.shape
        band = np.zeros((steps + lags - 1, size, lags * size))
        coupling = np.zeros((steps + lags - 1, size, columns.shape[2]))
        for lag in range(lags):
            transposed = effect[:, lag].transpose(0, 2, 1)
            coupling[lag : lag + steps] += transposed @ columns
            blocks = transposed @ np.concatenate([effect[:, later] for later in range(lag, lags)], axis=2)
            for state in range(size):
                band[lag : lag + steps, state, : blocks.shape[2] - state] += blocks[:, state, state:]
        flat = columns.reshape(-1, columns.shape[2])
        return band, coupling, flat.T @ flat

    def _eliminate(
        self, band: Floats, coupling: Floats, plain: Floats, levels: Mapping[str, float]
    ) -> tuple[Floats, float]:
        size = len(self._levels)
        variances = np.array([levels[name] for name in self._levels]) ** 2
        times = np.array([levels[CORRELATION_TIME] if time is None else time for time in self._correlation_times])
        carried = np.exp(-np.diff(self._model.knots)[:, None] / np.maximum(times, 1e-9))
        innovations = variances * (1 - carried**2)
        band[0, :, 0] += 1 / variances
        band[1:, :, 0] += 1 / innovations
        band[:-1, :, 0] += carried**2 / innovations
        band[:-1, :, size] -= carried / innovations
        factor = cholesky_banded(band.reshape(-1, band.shape[2]).T, lower=True, overwrite_ab=True, check_finite=False)
        explained = dtbtrs(factor, coupling.reshape(-1, coupling.shape[2]), uplo="L")[0]
        of_states = 2 * np.log(factor[0]).sum() + np.log(variances).sum() + np.log(innovations).sum()
        of_white = 2 * self._counts @ np.log([levels[name] for name in self._model.white])
        return plain - explained.T @ explained, float(of_states + of_white)


def fit_levels(model: NoiseModel, used: Bools, residuals: Floats, jacobian: Floats) -> dict[str, float]:
    """The likeliest noise levels. ``jacobian`` (steps, rows, unknowns) is by unknowns scaled to a unit prior."""
    start = _busiest_window(used)
    chosen = slice(start, start + MAX_FITTED_STEPS)
    columns = np.dstack([jacobian[chosen], residuals[chosen]])
    whitener = Whitener(model.window(start, chosen.stop), used[chosen], columns)
    priors = list(model.priors.values())

    def levels_at(spreads: Floats) -> dict[str, float]:
        values = (np.hypot(p.typical * np.exp(p.spread * at), p.floor) for p, at in zip(priors, spreads, strict=True))
        return dict(zip(model.priors, map(float, values), strict=True))

    def cost(spreads: Floats) -> float:
        try:
            products, log_determinant = whitener.products_again(levels_at(spreads))
            factor = np.linalg.cholesky(products + np.eye(len(products)))
        except np.linalg.LinAlgError:
            return float(np.finfo(np.float32).max)
        diagonal = np.diag(factor)
        return float(log_determinant + 2 * np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2 + spreads @ spreads) / 2

    # The cost is scaled to about one a step, so that the search's first stride is a modest one.
    initial, count = cost(np.zeros(len(priors))), max(int(used[chosen].sum()), 1)
    found = minimize(
        lambda spreads: (cost(spreads) - initial) / count,
        np.zeros(len(priors)),
        method="SLSQP",
        bounds=[(-MAX_SPREADS, MAX_SPREADS)] * len(priors),
        options={"maxiter": MAX_LEVEL_ITERATIONS, "ftol": _LIKELIHOOD_TOLERANCE / count, "eps": _LOG_STEP},
    )
    return levels_at(found.x)


def _busiest_window(used: Bools) -> int:
    counts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    return int(np.argmax(counts[MAX_FITTED_STEPS:] - counts[:-MAX_FITTED_STEPS])) if len(used) > MAX_FITTED_STEPS else 0
