"""Recalibration from many frames at once: two views, three views, and a LiDAR's ranges, as far as each is there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.matches import Matches, joined
from rigcal.optim.least_squares import Prior, Solution
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.navigation import NavigationJudge
from rigcal.registration.stereo.observability import PINNED, Belief, Freedom, PairChange, decide
from rigcal.registration.stereo.pair import CENTRE, ROTATION, SIZE, Pair
from rigcal.registration.stereo.reprojection import CHANGE
from rigcal.registration.stereo.terms import StereoTerms, gather, gives_scale

MAX_ROUNDS = 4
_SETTLED_SIGMAS = 2


@dataclass(frozen=True, eq=False)
class Fit:
    """``sources`` names what the estimate rests on."""

    estimate: PairChange
    sources: tuple[str, ...]
    navigation_contradicted: bool


def fit_batch(
    pair: Pair, frames: Sequence[Matches], scanned: Sequence[Matches], freedom: Freedom, start: Floats
) -> Fit:
    evidence, solution, judge = fit_freely(pair, frames, scanned, freedom, start)
    belief = Belief(solution.state.vectors[CHANGE], solution.covariance([CHANGE]))
    estimate = decide(belief, freedom, gives_scale(evidence.sources))
    # Deciding is linear. One more solve, with the rest held, makes the result exact.
    sigmas = np.where(estimate.moved, freedom.knocked, freedom.sound)
    pointing = np.append(ROTATION, CENTRE)
    sigmas[pointing[~estimate.moved[pointing]]] = PINNED
    final = replace(evidence, motions=solution.state.local_poses).solve(_about_zero(sigmas), estimate.change)
    change = _levelled(pair, np.where(estimate.moved, final.state.vectors[CHANGE], 0), frames)
    estimate = replace(estimate, change=np.where(estimate.moved, change, 0))
    return short_of_infinity(pair, Fit(estimate, evidence.sources, judge.contradicted), frames)


def fit_freely(
    pair: Pair, frames: Sequence[Matches], scanned: Sequence[Matches], freedom: Freedom, start: Floats
) -> tuple[StereoTerms, Solution, NavigationJudge]:
    """Outliers, motions and noise are judged again after each solve, until the answer stands still."""
    change = start
    for _ in range(MAX_ROUNDS):
        judge = NavigationJudge()
        terms = gather(pair, change, frames, scanned, judge)
        solution = terms.solve(_about_zero(freedom.knocked), change)
        change, step = solution.state.vectors[CHANGE], solution.state.vectors[CHANGE] - change
        if (step**2 < _SETTLED_SIGMAS**2 * np.diag(solution.covariance([CHANGE]))).all():
            break
    return terms, solution, judge


def short_of_infinity(pair: Pair, fit: Fit, frames: Sequence[Matches]) -> Fit:
    """A yaw that cannot be measured still cannot put the scene beyond infinity. Turn it just far enough back."""
    estimate, axis = fit.estimate, pair.weak_axis
    if estimate.moved[axis]:
        return fit
    rays = RayPairs.of(pair.changed(estimate.change), joined(frames))
    probe = 1e-3 * np.eye(3)[axis]
    now, turned = (
        float(np.nanpercentile(rays.disparities(rays.inverse_ranges(rays.pair.rotation_after(turn))), 40))
        for turn in (np.zeros(3), probe)
    )
    if now > -pair.pixel or abs(turn := -now * probe[axis] / (turned - now)) > 4 * estimate.sigmas[axis]:
        return fit
    change, statuses = estimate.change.copy(), list(estimate.statuses)
    change[axis], statuses[axis] = turn, "moved"
    return replace(fit, estimate=replace(estimate, change=change, statuses=tuple(statuses)))


def _levelled(pair: Pair, change: Floats, frames: Sequence[Matches]) -> Floats:
    """The error fields are not written, so the two angles that epipolar errors do show are fitted once without them."""
    changed, levelled = pair.changed(change), change.copy()
    turn = RayPairs.of(changed, joined(frames)).fit_turn(np.zeros(3), held_axis=pair.weak_axis)[0]
    levelled[ROTATION] = pair.turn_to(changed.rotation_after(turn))
    return levelled


def _about_zero(sigmas: Floats) -> Prior:
    return Prior(CHANGE, np.zeros(SIZE), np.diag(1 / sigmas))
