"""Which numbers the data shows to be off, which it confirms, and which it cannot see. Every command decides this here.

All is linear in x, the change from the given values. If those are sound, x is their small error. A departure, such as a
knock or a focal length that is another camera's, adds a step along its own directions. The departures that the data
needs are found by stepwise selection on the marginal likelihood (MacKay, "Bayesian Interpolation", 1992).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import chdtri

from rigcal.arrays import Bools, Floats, Ints
from rigcal.optim.normal_equations import solve_symmetric

Status = Literal["moved", "confirmed", "unobserved", "fixed"]

# A departure counts if chance would give it this seldom.
FALSE_ALARM = 1e-3
# Within a departure, a number that is poorly observed still moves if it is this many of its sigmas off.
_SIGMAS_TO_MOVE = 3.0
# A direction of a correlation matrix with less variance than this is known exactly.
_EXACT = 1e-12


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What the data says of x: the cost |jacobian x + residuals|^2, with residuals of unit variance."""

    jacobian: Floats
    residuals: Floats

    @classmethod
    def from_normal_equations(cls, information: Floats, gradient: Floats) -> Likelihood:
        """For the cost x' information x + 2 gradient' x."""
        root = square_root(information)
        return cls(root.T, np.linalg.lstsq(root / _scales(information)[:, None], gradient / _scales(information))[0])

    @classmethod
    def joined(cls, likelihoods: Sequence[Likelihood], size: int) -> Likelihood:
        jacobians = [np.zeros((0, size)), *(one.jacobian for one in likelihoods)]
        return cls(np.vstack(jacobians), np.concatenate([np.zeros(0), *(one.residuals for one in likelihoods)]))

    def posterior(self, prior_root: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of z, where x = prior_root z, and z has a standard normal prior."""
        jacobian = self.jacobian @ prior_root
        covariance = solve_symmetric(jacobian.T @ jacobian + np.eye(jacobian.shape[1]), np.eye(jacobian.shape[1]))
        return -covariance @ (jacobian.T @ self.residuals), covariance

    def marginalised(self, prior_root: Floats) -> Likelihood:
        """With errors of the covariance prior_root prior_root' counted as noise."""
        axes, lengths, _ = np.linalg.svd(self.jacobian @ prior_root, full_matrices=False)
        whitening = np.eye(len(axes)) - (axes * (1 - 1 / np.sqrt(1 + lengths**2))) @ axes.T
        return Likelihood(whitening @ self.jacobian, whitening @ self.residuals)


@dataclass(frozen=True, eq=False)
class Departure:
    """One way in which given values may be off by more than their own error: x gains ``directions`` k.

    ``sigmas`` is how large each number of k may be. One is observed if the data gives it to its ``limits``.

    ``doubt`` is for values that state no uncertainty of their own: it is how far off they may well be. It counts in the
    result's covariance whether or not the departure is found. A departure that is ``certain``, as from a guess, needs
    no proof; and where there is ``nothing_to_hold``, even its unobserved numbers move. One that is not ``movable`` is
    tested and reported, and never written. One that is shorter than ``least`` is not worth writing.
    """

    name: tuple[str, str]
    directions: Floats
    sigmas: Floats
    limits: Floats
    doubt: Floats | None = None
    certain: bool = False
    nothing_to_hold: bool = False
    movable: bool = True
    least: float = 0


@dataclass(frozen=True, eq=False)
class Measured:
    """What the data says of one departure's numbers, and whether it was ``found``.

    One that was not may explain the data just as well as one that was. ``instead`` is then what it would have to be.
    """

    value: Floats
    covariance: Floats
    statuses: tuple[Status, ...]
    found: bool
    instead: Measured | None = None

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def having(self, status: Status) -> Bools:
        return np.array(self.statuses) == status

    def with_moved(self, moving: Bools) -> Measured:
        pairs = zip(moving, self.statuses, strict=True)
        return replace(self, statuses=tuple("moved" if moves else status for moves, status in pairs))


@dataclass(frozen=True, eq=False)
class Decision:
    """``change`` is the x to write, and ``covariance`` is that of the error which is left after it."""

    change: Floats
    covariance: Floats
    measured: dict[tuple[str, str], Measured]


@dataclass(frozen=True, eq=False)
class Given:
    """What is known beforehand: the ``covariance`` of x if the values are sound, and how each number is treated.

    A ``nuisance`` is estimated so that it cannot pass for something else, and is never written. A ``stated`` number
    has a covariance that an earlier calibration gave it, and keeps that while it is held. A ``fused`` one is written
    as the weighted mean of that calibration and the data. A nuisance that is only ``considered`` counts in the tests
    and in the covariance, and is zero in what is written.
    """

    covariance: Floats
    nuisance: Bools
    stated: Bools
    fused: Bools
    considered: Bools | np.bool_ = np.False_


def decide(likelihood: Likelihood, given: Given, departures: Sequence[Departure]) -> Decision:
    """From the data, to the plainest change that explains it."""
    apart_from_errors = likelihood.marginalised(square_root(given.covariance))
    found = _select(apart_from_errors, departures)
    measured = {one.name: _measure(apart_from_errors, departures, found, one) for one in departures}
    moving = _moving_numbers(apart_from_errors, found, measured)
    for departure in found:
        measured[departure.name] = measured[departure.name].with_moved(moving[departure.name])

    steps = [_root(departure, found)[:, moving[departure.name]] for departure in found]
    change = _written_change(likelihood, given, steps)
    open_roots = [_root(one, found) for one in departures if one in found or one.doubt is not None]
    for departure in (one for one in departures if one not in found):
        if instead := _as_look_alike(apart_from_errors, found, departure):
            measured[departure.name] = replace(measured[departure.name], instead=instead)
            if departure.doubt is not None:
                open_roots.append(departure.directions @ instead.value[:, None])
    return Decision(change, _error_covariance(likelihood, given, open_roots, change), measured)


def square_root(covariance: Floats) -> Floats:
    """L with L L' = covariance, and as few columns as its rank. The numbers may have unlike units."""
    scales = _scales(covariance)
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = variances > _EXACT
    return scales[:, None] * axes[:, kept] * np.sqrt(variances[kept])


def _scales(matrix: Floats) -> Floats:
    diagonal = np.diag(matrix)
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _prior_sigmas(departure: Departure, found: Sequence[Departure]) -> Floats:
    """The usual doubt, unless the data has shown that the value is off."""
    is_proven = departure in found and not departure.certain
    return departure.sigmas if is_proven or departure.doubt is None else departure.doubt


def _root(departure: Departure, found: Sequence[Departure]) -> Floats:
    return departure.directions * _prior_sigmas(departure, found)


def _stacked(likelihood: Likelihood, roots: Sequence[Floats]) -> Floats:
    return np.hstack([np.zeros((likelihood.jacobian.shape[1], 0)), *roots])


def _select(likelihood: Likelihood, departures: Sequence[Departure]) -> list[Departure]:
    """Add the likeliest of those that are significant, until none is. Then drop any that the later ones explain."""
    found = [departure for departure in departures if departure.certain]
    while True:
        tests = {one: _test(likelihood, found, one) for one in departures if one not in found}
        significant = [one for one, (is_significant, _) in tests.items() if is_significant]
        if not significant:
            break
        found.append(max(significant, key=lambda one: tests[one][1]))
    for departure in [one for one in found if not one.certain]:
        others = [one for one in found if one is not departure]
        if not _test(likelihood, others, departure)[0]:
            found = others
    return found


def _test(likelihood: Likelihood, found: Sequence[Departure], departure: Departure) -> tuple[bool, float]:
    """Whether the departure is significant beside those that were found, and twice the log of its Bayes factor."""
    remaining = likelihood.marginalised(_stacked(likelihood, [_root(one, found) for one in found]))
    mean, covariance = remaining.posterior(departure.directions * departure.sigmas)
    chi_square = float(mean @ solve_symmetric(covariance, mean))
    is_large = np.linalg.norm(mean * departure.sigmas) > departure.least
    is_significant = bool(is_large and chi_square > chdtri(len(mean), FALSE_ALARM))
    return is_significant, chi_square + float(np.linalg.slogdet(covariance)[1])


def _as_look_alike(likelihood: Likelihood, found: Sequence[Departure], departure: Departure) -> Measured | None:
    """The departure in the place of one that was found, if that one is then no longer needed."""
    for replaced in (one for one in found if not one.certain):
        others = [one for one in found if one is not replaced]
        if _test(likelihood, others, departure)[0] and not _test(likelihood, [*others, departure], replaced)[0]:
            return _measure(likelihood, [*others, departure], [*others, departure], departure)
    return None


def _measure(
    likelihood: Likelihood, departures: Sequence[Departure], found: Sequence[Departure], departure: Departure
) -> Measured:
    """One departure's numbers, while the others that were found, or that are in doubt and may move, are free."""
    free = [one for one in departures if one in found or (one.doubt is not None and one.movable)]
    others = _stacked(likelihood, [_root(one, found) for one in free if one is not departure])
    sigmas = _prior_sigmas(departure, found) if departure in found else departure.sigmas
    mean, covariance = likelihood.marginalised(others).posterior(departure.directions * sigmas)
    observed = np.sqrt(np.diag(covariance)) * sigmas < departure.limits
    statuses = tuple[Status, ...]("confirmed" if is_observed else "unobserved" for is_observed in observed)
    return Measured(mean * sigmas, covariance * np.outer(sigmas, sigmas), statuses, departure in found)


def _moving_numbers(
    likelihood: Likelihood, found: Sequence[Departure], measured: dict[tuple[str, str], Measured]
) -> dict[tuple[str, str], Bools]:
    """Of the departures that were found, hold each unobserved number that the rest can do without, the least first.

    Of numbers that look alike, such as a time offset and a shift along the road, the last one then has to move.
    """
    root = _stacked(likelihood, [_root(one, found) for one in found])
    owners = np.repeat(np.arange(len(found)), [len(one.sigmas) for one in found])
    may_hold = np.zeros(len(owners), bool)
    for index, departure in enumerate(found):
        may_hold[owners == index] = measured[departure.name].having("unobserved") & (not departure.nothing_to_hold)
    free = np.ones(len(owners), bool)
    while (may_hold & free).any():
        mean, covariance = likelihood.posterior(root[:, free])
        significance = np.where(may_hold[free], np.abs(mean) / np.sqrt(np.diag(covariance)), np.inf)
        if significance.min() > _SIGMAS_TO_MOVE:
            break
        free[np.flatnonzero(free)[significance.argmin()]] = False
    return {one.name: free[owners == index] & one.movable for index, one in enumerate(found)}


def _written_change(likelihood: Likelihood, given: Given, steps: Sequence[Floats]) -> Floats:
    """The best change while every held number is exactly right, as they are only ever used together."""
    free = (given.nuisance & ~given.considered) | given.fused
    root = _stacked(likelihood, [square_root(_given_the_rest(given.covariance, free)) * free[:, None], *steps])
    return np.where(given.nuisance, 0, root @ likelihood.posterior(root)[0])


def _given_the_rest(covariance: Floats, free: Bools) -> Floats:
    """The covariance on learning that all but the ``free`` numbers are zero."""
    conditional = covariance - _regression(covariance, np.flatnonzero(~free)) @ covariance[~free]
    return conditional * np.outer(free, free)


def _regression(covariance: Floats, on: Ints) -> Floats:
    """How the mean of every number follows those at the indices ``on``."""
    return solve_symmetric(covariance[np.ix_(on, on)], covariance[on]).T


def _error_covariance(likelihood: Likelihood, given: Given, open_roots: Sequence[Floats], change: Floats) -> Floats:
    """C + T (S - C) T' + d d', where C is the posterior's covariance and S the prior's.

    What the data taught of a stated number or a nuisance is not written, so it is given back: the second term restores
    their covariance exactly. T carries it into the numbers that were fitted as if it were zero (Schmidt's consider
    covariance). d is what the written change still lacks of the posterior's mean, where a number in doubt was held.
    """
    root = _stacked(likelihood, [square_root(given.covariance), *open_roots])
    mean, covariance = likelihood.posterior(root)
    mean, covariance = root @ mean, root @ covariance @ root.T

    is_open = _stacked(likelihood, open_roots).any(axis=1)
    held = np.flatnonzero(given.stated & ~given.fused & ~given.nuisance & ~is_open)
    nuisances = np.flatnonzero(given.nuisance)
    response = _regression(covariance, held)
    response[nuisances] = 0
    lacking = np.where(given.nuisance, 0, mean - response @ mean[held] - change)

    restored = np.concatenate([held, nuisances])
    carried = np.hstack([response, np.eye(len(mean))[:, nuisances]])
    forgotten = (given.covariance - covariance)[np.ix_(restored, restored)]
    return covariance + carried @ forgotten @ carried.T + np.outer(lacking, lacking)
