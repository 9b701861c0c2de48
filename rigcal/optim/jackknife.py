"""The jackknife: how far a result moves when each independent part of its data is left out in turn."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from rigcal.arrays import Bools, Floats, Ints


def consecutive_folds(places: Floats | Ints, most: int) -> Ints:
    """A fold's number for each measurement. Equal ``places`` stay together, and neighbouring ones mostly do."""
    ranks = np.unique(places, return_inverse=True)[1]
    count = int(ranks.max(initial=0)) + 1
    return ranks * min(most, count) // count


def jackknife_covariance(refits: Floats) -> Floats:
    """(n - 1) / n sum (x_i - mean x)(x_i - mean x)', where the row x_i is the result without the i-th of n parts.

    Efron and Stein, "The jackknife estimate of variance" (Annals of Statistics 9, 1981).
    """
    steps = refits - refits.mean(axis=0)
    return (len(refits) - 1) / len(refits) * steps.T @ steps


def jackknife(solve: Callable[[Bools], Floats], folds: Ints) -> Floats:
    """The covariance of what ``solve`` makes of the measurements that it is told to keep. ``folds`` numbers each."""
    return jackknife_covariance(np.array([solve(folds != fold) for fold in np.unique(folds)]))


def widened(covariance: Floats, jackknife: Floats) -> Floats:
    """The larger of the two along each direction. Both measure the same noise, so their sum would count it twice.

    ``covariance`` must be positive definite.
    """
    ratios, directions = eigh(jackknife, covariance)
    axes = covariance @ directions
    return (axes * np.maximum(ratios, 1)) @ axes.T
