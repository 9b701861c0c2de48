"""The solve that every motion sensor shares: outliers, noise levels, what is observed, and the covariance.

The Jacobian is made of measured motion, so it is noisy, and least squares would take that noise for information: it
would report a lever arm's height from flat driving, and too short. So the normal equations are those of instrumental
variables, Z' C^-1 (r + J dx) = 0. Z is the Jacobian again, made of the other sensor's measurements, and only the motion
that both sensors saw counts. The covariance is A^-1 (Z' C^-1 Z) A^-T, with A = Z' C^-1 J.
See Söderström and Stoica, "Instrumental Variable Methods for System Identification" (1983). As no cost is minimised,
neither solver in ``optim`` can take these steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from rigcal.arrays import Bools, Floats, robust_sigma
from rigcal.optim.gauss_markov import NoiseModel, Whitener, fit_levels
from rigcal.optim.jackknife import consecutive_folds, jackknife, widened

# Every sensor's unknowns start with these.
ROTATION = slice(0, 3)
LEVER_ARM = slice(3, 6)
TIME = 6
SHARED = 7

MAX_ITERATIONS = 15
# A solve has converged once a step is under this many of its own sigmas.
_CONVERGED_SIGMAS = 0.05
_DIFFERENCE_STEP = 1e-6
# In seconds. The difference between two neighbouring samples of a fast sensor is mostly noise.
_TIME_STEP = 0.02
# A step is an outlier if a residual lies this many robust sigmas from the median of the steps around it.
_OUTLIER_SIGMAS = 6.0
_OUTLIER_NEIGHBOURS = 11
# The robust sigma is read from this quantile, as the residuals of a drive are larger in its rough parts.
_SIGMA_QUANTILE = 0.8
# Radians and metres, or their like. Noiseless data has no outliers below it.
MIN_SIGMA = 2e-5
_FOLDS = 8
# The share of its prior's information that an unknown in a group keeps: in the first solve, and in all others.
_FIRST_PRIOR_WEIGHT = 0.01
_PRIOR_WEIGHT = 1e-6
# A held direction has no noise, so this share of its whole variance stands in for that.
_RIDGE = 1e-6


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
        columns = [(self.residuals(values + _DIFFERENCE_STEP * axis) - here) / _DIFFERENCE_STEP for axis in basis]
        later, earlier = (self.residuals(values + sign * _TIME_STEP * basis[TIME]) for sign in (1, -1))
        columns[TIME] = (later - earlier) / (2 * _TIME_STEP)
        return np.dstack(columns)

    def rate_of_change(self, series: Floats, used: Bools) -> Floats:
        """By central differences, which are uncorrelated with a step's own noise. Outliers are bridged."""
        kept = used.all(axis=1)
        bridged = np.column_stack([np.interp(self.times, self.times[kept], row[kept]) for row in series.T])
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
    levels = {name: float(np.hypot(level.typical, level.floor)) for name, level in term.noise(values).priors.items()}
    values, _ = _iterate(term, unknowns, values, held, used, levels, instrumented=False)

    used = inliers(term.residuals(values), term.usable)
    levels = fit_levels(term.noise(values), used, term.residuals(values), term.jacobian(values) * unknowns.sigmas)
    held = _unobserved(_Equations.at(term, values, used, levels), unknowns)
    values, converged = _iterate(term, unknowns, values, held, used, levels)
    covariance = _covariance(term, unknowns, values, held, used, levels)
    return MotionSolution(values, covariance, held, term.residuals(values), term.usable, used, levels, converged)


@threadpool_limits.wrap(1, "blas")
def with_other_priors(term: MotionTerm, unknowns: Unknowns, solution: MotionSolution) -> MotionSolution:
    """The same inliers, noise and held directions, which are most of a solve's work."""
    held, used, levels = solution.held, solution.used, solution.levels
    values, converged = _iterate(term, unknowns, solution.values, held, used, levels)
    covariance = _covariance(term, unknowns, values, held, used, levels)
    return replace(
        solution, values=values, covariance=covariance, residuals=term.residuals(values), converged=converged
    )


def inliers(residuals: Floats, usable: Bools) -> Bools:
    """A jump, as at a change of fix, spoils one step. Rows are dropped in threes: a rotation, or a translation."""
    steps = residuals[usable]
    deviations = np.abs(steps - median_filter(steps, size=(_OUTLIER_NEIGHBOURS, 1), mode="mirror"))
    sigmas = np.maximum([robust_sigma(row, _SIGMA_QUANTILE) for row in deviations.T], MIN_SIGMA)
    size = min(3, steps.shape[1])
    fits = (deviations < _OUTLIER_SIGMAS * sigmas).reshape(len(steps), -1, size).all(axis=2)
    used = np.zeros(residuals.shape, bool)
    used[usable] = np.repeat(fits, size, axis=1)
    return used


@dataclass(frozen=True, eq=False)
class _Equations:
    """Z' C^-1 J, Z' C^-1 Z and Z' C^-1 r."""

    information: Floats
    gradient_covariance: Floats
    gradient: Floats

    @classmethod
    def at(
        cls, term: MotionTerm, values: Floats, used: Bools, levels: dict[str, float], instrumented: bool = True
    ) -> _Equations:
        return cls.of(term.noise(values), used, _columns(term, values, used, instrumented), levels)

    @classmethod
    def of(cls, noise: NoiseModel, used: Bools, columns: Floats, levels: dict[str, float]) -> _Equations:
        products, size = Whitener(noise, used, columns).products(levels)[0], columns.shape[2] // 2
        return cls(products[:size, size:-1], products[:size, :size], products[:size, -1])

    def gain(self, held: Floats, prior: Floats) -> Floats:
        """A^-1 with the ``prior``'s information, over the directions that are not held."""
        free = null_space(held.T) if held.size else np.eye(len(prior))
        return free @ np.linalg.solve(free.T @ (self.information + prior) @ free, free.T)

    def step(self, to_prior: Floats, held: Floats, prior: Floats) -> Floats:
        """Along what is held, it is ``to_prior``."""
        held_step = held @ held.T @ to_prior
        gradient = self.gradient - prior @ to_prior + (self.information + prior) @ held_step
        return held_step - self.gain(held, prior) @ gradient

    def covariance(self, held: Floats, prior: Floats, sigmas: Floats) -> Floats:
        """What is not held moves with the error of what is, which has these ``sigmas`` (a consider covariance)."""
        gain = self.gain(held, prior)
        carried = (held - gain @ (self.information + prior) @ held) @ held.T * sigmas
        return gain @ (self.gradient_covariance + prior) @ gain.T + carried @ carried.T


def _columns(term: MotionTerm, values: Floats, used: Bools, instrumented: bool = True) -> Floats:
    jacobian = term.jacobian(values)
    instruments = term.instruments(values, jacobian.copy(), used) if instrumented else jacobian
    return np.dstack([instruments, jacobian, term.residuals(values)])


def _prior_information(unknowns: Unknowns, weight_in_groups: float = _PRIOR_WEIGHT) -> Floats:
    diagonal = unknowns.sigmas**-2.0
    for group, _ in unknowns.groups:
        diagonal[group] *= weight_in_groups
    return np.diag(diagonal)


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
    prior = _prior_information(unknowns, _PRIOR_WEIGHT if instrumented else _FIRST_PRIOR_WEIGHT)
    stride, last = 1.0, np.zeros(len(values))
    tolerance = _CONVERGED_SIGMAS if instrumented else 10 * _CONVERGED_SIGMAS
    for _ in range(MAX_ITERATIONS):
        equations = _Equations.at(term, values, used, levels, instrumented)
        step = equations.step(unknowns.prior - values, held, prior)
        in_sigmas = step / np.sqrt(np.diag(equations.covariance(held, prior, unknowns.sigmas)))
        if in_sigmas @ last < -0.5 * last @ last:
            stride /= 2
        values, last = values + stride * step, in_sigmas
        values = values + held @ held.T @ (unknowns.prior - values)
        if np.abs(stride * in_sigmas).max() < tolerance:
            return values, True
    return values, bool(np.abs(last).max() < 1)


def _unobserved(equations: _Equations, unknowns: Unknowns) -> Floats:
    """The worst direction is held first, as it may be what blurs the others.

    This chooses what the solve holds, as it would not converge with those free. What moves is decided afterwards.
    """
    size, prior = len(unknowns.start), _prior_information(unknowns)
    held = np.zeros((size, 0))
    while True:
        free = np.eye(size) - held @ held.T
        covariance = free @ equations.covariance(held, prior, np.zeros(size)) @ free
        worst, direction = 1.0, None
        for group, limit in unknowns.groups:
            variances, axes = np.linalg.eigh(covariance[group, group])
            if variances[-1] / limit**2 > worst:
                worst, direction = variances[-1] / limit**2, np.zeros(size)
                direction[group] = axes[:, -1]
        if direction is None:
            return held
        held = np.column_stack([held, direction])


def _covariance(
    term: MotionTerm, unknowns: Unknowns, values: Floats, held: Floats, used: Bools, levels: dict[str, float]
) -> Floats:
    """The model's covariance, with the noise in it widened where a jackknife over parts of the drive shows more."""
    model, columns, prior = term.noise(values), _columns(term, values, used), _prior_information(unknowns)
    equations = _Equations.of(model, used, columns, levels)
    covariance, gain = equations.covariance(held, prior, unknowns.sigmas), equations.gain(held, prior)
    noise = gain @ equations.gradient_covariance @ gain.T + _RIDGE * np.diag(np.diag(covariance))

    def step_with(kept: Bools) -> Floats:
        return _Equations.of(model, used & kept[:, None], columns, levels).step(unknowns.prior - values, held, prior)

    shown = jackknife(step_with, consecutive_folds(np.cumsum(used.any(axis=1), dtype=int), _FOLDS))
    # So few folds cannot fill a covariance over all unknowns, so each group, and each other unknown, is taken alone.
    groups = [group for group, _ in unknowns.groups]
    grouped = {index for group in groups for index in range(group.start, group.stop)}
    for block in [*groups, *(slice(index, index + 1) for index in range(len(values)) if index not in grouped)]:
        covariance[block, block] += widened(noise[block, block], shown[block, block]) - noise[block, block]
    return covariance
