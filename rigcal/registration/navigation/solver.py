"""The solve that every motion sensor shares: outliers, noise levels, what is observed, and the covariance.

The Jacobian is made of measured motion, so it is noisy, and least squares would take that noise for information: it
would report a lever arm's height from flat driving, and too short. So the normal equations are those of instrumental
variables, Z' C^-1 (r + J dx) = 0. Z is the Jacobian again, made of the other sensor's measurements, and only the motion
that both sensors saw counts. The covariance is A^-1 (Z' C^-1 Z) A^-T, with A = Z' C^-1 J.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from rigcal.arrays import Bools, Floats
from rigcal.optim.gauss_markov import NoiseModel, Whitener, fit_levels

# Every sensor's unknowns start with these.
ROTATION = slice(0, 3)
LEVER_ARM = slice(3, 6)
TIME = 6
SHARED = 7

MAX_ITERATIONS = 15
# A solve has converged once a step is under this many of its own sigmas.
_CONVERGED_SIGMAS = 0.05
_DIFFERENCE_STEP = 1e-6
# In seconds. The slope between two neighbouring samples of a fast sensor is mostly noise.
_TIME_STEP = 0.02
# A step is an outlier if a residual lies this many robust sigmas from the median of the steps around it.
_OUTLIER_SIGMAS = 6.0
_OUTLIER_NEIGHBOURS = 11
# The robust sigma is read from this quantile, as the residuals of a drive are larger in its rough parts.
_SIGMA_QUANTILE = 0.8
_QUANTILE_SIGMAS = 1.28
# Radians and metres, or their like. Noiseless data has no outliers below it.
MIN_SIGMA = 2e-5
_FOLDS = 8
# The jackknife's own scatter is about 25%, so it widens a sigma only by its excess over this.
_JACKKNIFE_SLACK = 1.15


@dataclass(frozen=True, eq=False)
class Unknowns:
    """``prior`` and ``sigmas`` say what is known without the drive.

    Each of the ``groups`` is some unknowns of one unit, with the sigma past which a direction among them is unobserved.
    Such a direction is held at the prior; the others are free of it. Unknowns in no group always keep their prior.
    """

    start: Floats
    prior: Floats
    sigmas: Floats
    groups: list[tuple[slice, float]]


class MotionTerm(ABC):
    """One sensor's motion against the reference's, as (steps, rows) residuals at ``times``."""

    times: Floats
    usable: Bools

    @abstractmethod
    def residuals(self, values: Floats) -> Floats: ...

    @abstractmethod
    def instruments(self, values: Floats, jacobian: Floats, used: Bools) -> Floats:
        """The (steps, rows, unknowns) Jacobian, with its noisy columns made from independent measurements."""

    @abstractmethod
    def noise(self, values: Floats) -> NoiseModel: ...

    def jacobian(self, values: Floats) -> Floats:
        here, basis = self.residuals(values), np.eye(len(values))
        columns = [(self.residuals(values + _DIFFERENCE_STEP * own) - here) / _DIFFERENCE_STEP for own in basis]
        later, earlier = (self.residuals(values + sign * _TIME_STEP * basis[TIME]) for sign in (1, -1))
        columns[TIME] = (later - earlier) / (2 * _TIME_STEP)
        return np.dstack(columns)

    def rate_of_change(self, series: Floats, used: Bools) -> Floats:
        """By central differences, which are uncorrelated with a step's own noise. Outliers are bridged."""
        kept = used.all(axis=1)
        bridged = np.column_stack([np.interp(self.times, self.times[kept], own[kept]) for own in series.T])
        return np.gradient(bridged, self.times, axis=0)


@dataclass(frozen=True, eq=False)
class MotionSolution:
    """``held`` has a unit column for each direction that stayed at the prior. ``used`` marks the inliers."""

    values: Floats
    covariance: Floats
    held: Floats
    residuals: Floats
    usable: Bools
    used: Bools
    levels: dict[str, float]
    converged: bool


@threadpool_limits.wrap(1, "blas")
def solve_motion(term: MotionTerm, unknowns: Unknowns) -> MotionSolution:
    values = unknowns.start
    held: Floats = np.zeros((len(values), 0))
    used = inliers(term.residuals(values), term.usable)
    # The first solve, with typical noise, only has to leave residuals that show the true noise.
    levels = {name: float(np.hypot(own.typical, own.floor)) for name, own in term.noise(values).priors.items()}
    values, _ = _iterate(term, unknowns, values, held, used, levels, instrumented=False)

    used = inliers(term.residuals(values), term.usable)
    levels = fit_levels(term.noise(values), used, term.residuals(values), term.jacobian(values) * unknowns.sigmas)
    held = _unobserved(_Equations.at(term, values, used, levels), unknowns, values)
    values, converged = _iterate(term, unknowns, values, held, used, levels)
    covariance = _covariance(term, unknowns, values, held, used, levels)
    return MotionSolution(values, covariance, held, term.residuals(values), term.usable, used, levels, converged)


def inliers(residuals: Floats, usable: Bools) -> Bools:
    """A jump, as at a change of fix, spoils one step. Rows are dropped in threes: a rotation, or a translation."""
    own = residuals[usable]
    deviations = np.abs(own - median_filter(own, size=(_OUTLIER_NEIGHBOURS, 1), mode="mirror"))
    sigmas = np.maximum(np.quantile(deviations, _SIGMA_QUANTILE, axis=0) / _QUANTILE_SIGMAS, MIN_SIGMA)
    size = min(3, own.shape[1])
    fits = (deviations < _OUTLIER_SIGMAS * sigmas).reshape(len(own), -1, size).all(axis=2)
    used = np.zeros(residuals.shape, bool)
    used[usable] = np.repeat(fits, size, axis=1)
    return used


@dataclass(frozen=True, eq=False)
class _Equations:
    """Z' C^-1 J, Z' C^-1 Z and Z' C^-1 r."""

    slope: Floats
    scatter: Floats
    score: Floats

    @classmethod
    def at(
        cls, term: MotionTerm, values: Floats, used: Bools, levels: dict[str, float], instrumented: bool = True
    ) -> _Equations:
        return cls.of(term.noise(values), used, _columns(term, values, used, instrumented), levels)

    @classmethod
    def of(cls, noise: NoiseModel, used: Bools, columns: Floats, levels: dict[str, float]) -> _Equations:
        products, size = Whitener(noise, used, columns).products(levels)[0], columns.shape[2] // 2
        return cls(products[:size, size:-1], products[:size, :size], products[:size, -1])

    def solved(self, unknowns: Unknowns, values: Floats, held: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """The step and the covariance. ``pull`` is the information with which each unknown keeps to its prior.

        What is not held moves with the error of what is, so that error is carried over (a consider covariance).
        """
        free = null_space(held.T) if held.size else np.eye(len(values))
        slope, scatter = self.slope + np.diag(pull), self.scatter + np.diag(pull)
        gain = free @ np.linalg.solve(free.T @ slope @ free, free.T)
        to_prior = held @ held.T @ (unknowns.prior - values)
        step = to_prior - gain @ (self.score + pull * (values - unknowns.prior) + slope @ to_prior)
        carried = (held - gain @ slope @ held) @ held.T * unknowns.sigmas
        return step, gain @ scatter @ gain.T + carried @ carried.T


def _columns(term: MotionTerm, values: Floats, used: Bools, instrumented: bool = True) -> Floats:
    jacobian = term.jacobian(values)
    instruments = term.instruments(values, jacobian.copy(), used) if instrumented else jacobian
    return np.dstack([instruments, jacobian, term.residuals(values)])


def _pull(unknowns: Unknowns, on_groups: float = 1e-6) -> Floats:
    pull = unknowns.sigmas**-2.0
    for group, _ in unknowns.groups:
        pull[group] *= on_groups
    return pull


def _iterate(
    term: MotionTerm,
    unknowns: Unknowns,
    values: Floats,
    held: Floats,
    used: Bools,
    levels: dict[str, float],
    instrumented: bool = True,
) -> tuple[Floats, bool]:
    """Gauss-Newton. A step that turns back on the last one shortens all that follow."""
    pull, stride, last = _pull(unknowns) if instrumented else _pull(unknowns, 0.01), 1.0, np.zeros(len(values))
    tolerance = _CONVERGED_SIGMAS if instrumented else 10 * _CONVERGED_SIGMAS
    for _ in range(MAX_ITERATIONS):
        step, covariance = _Equations.at(term, values, used, levels, instrumented).solved(unknowns, values, held, pull)
        in_sigmas = step / np.sqrt(np.diag(covariance))
        if in_sigmas @ last < -0.5 * last @ last:
            stride /= 2
        values, last = values + stride * step, in_sigmas
        values = values + held @ held.T @ (unknowns.prior - values)
        if np.abs(stride * in_sigmas).max() < tolerance:
            return values, True
    return values, bool(np.abs(last).max() < 1)


def _unobserved(equations: _Equations, unknowns: Unknowns, values: Floats) -> Floats:
    """The worst direction is held first, as it may be what blurs the others."""
    held = np.zeros((len(values), 0))
    while True:
        free = np.eye(len(values)) - held @ held.T
        exact = Unknowns(unknowns.start, unknowns.prior, 0 * unknowns.sigmas, unknowns.groups)
        covariance = free @ equations.solved(exact, values, held, _pull(unknowns))[1] @ free
        worst, direction = 1.0, None
        for group, limit in unknowns.groups:
            variances, axes = np.linalg.eigh(covariance[group, group])
            if variances[-1] / limit**2 > worst:
                worst, direction = variances[-1] / limit**2, np.zeros(len(values))
                direction[group] = axes[:, -1]
        if direction is None:
            return held
        held = np.column_stack([held, direction])


def _covariance(
    term: MotionTerm, unknowns: Unknowns, values: Floats, held: Floats, used: Bools, levels: dict[str, float]
) -> Floats:
    """The model's covariance, widened where a jackknife over stretches of the drive moves an unknown by more."""
    noise, columns, pull = term.noise(values), _columns(term, values, used), _pull(unknowns)
    covariance = _Equations.of(noise, used, columns, levels).solved(unknowns, values, held, pull)[1]
    counts = np.cumsum(used.any(axis=1))
    folds = np.minimum(_FOLDS * counts // counts[-1], _FOLDS - 1)
    refits = [
        _Equations.of(noise, used & (folds != fold)[:, None], columns, levels).solved(
            unknowns, values, held, _pull(unknowns, 1.0)
        )[0]
        for fold in range(_FOLDS)
    ]
    excess = (_FOLDS - 1) * np.var(refits, axis=0) / _JACKKNIFE_SLACK**2 - np.diag(covariance)
    return covariance + np.diag(np.maximum(excess, 0))
