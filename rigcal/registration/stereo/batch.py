"""Recalibration from many frames at once: two views, three views, and a LiDAR's ranges, as far as each is there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.matches import Matches, joined
from rigcal.optim.least_squares import Solution
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.navigation import NavigationJudge
from rigcal.registration.stereo.observability import PINNED, Freedom, PairChange, decide_change
from rigcal.registration.stereo.pair import CENTRE, NAVIGATION_SCALE, ROTATION, Pair
from rigcal.registration.stereo.reprojection import CHANGE
from rigcal.registration.stereo.terms import StereoTerms, gather, gives_scale, likelihood_of

MAX_ROUNDS = 4
_SETTLED_SIGMAS = 2
_OFF_SCALE_SIGMAS = 2
# The scene is beyond infinity if this percentile of its disparities is. No yaw of more sigmas than this mends that.
_SCENE_PERCENTILE = 40
MAX_YAW_SIGMAS = 4
_PROBE_RADIANS = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """``sources`` names what the estimate rests on."""

    estimate: PairChange
    sources: tuple[str, ...]
    navigation_contradicted: bool


def fit_batch(
    pair: Pair, frames: Sequence[Matches], scanned: Sequence[Matches], freedom: Freedom, start: Floats
) -> Fit:
    terms, solution, judge = fit_freely(pair, frames, scanned, freedom, start)
    estimate = decide_change(likelihood_of(solution), pair, freedom, gives_scale(terms.sources))
    # Deciding is linear. One more solve, with the rest held, makes the result exact.
    sigmas = np.where(estimate.moved, freedom.knocked, PINNED if freedom.few_points else freedom.sound)
    pointing = np.append(ROTATION, CENTRE)
    sigmas[pointing[~estimate.moved[pointing]]] = PINNED
    if not _is_off_scale(solution):
        sigmas[NAVIGATION_SCALE] = PINNED
    final = replace(terms, motions=solution.state.local_poses).solve(sigmas, estimate.change)
    change = np.where(estimate.moved, final.state.vectors[CHANGE], 0)
    if not freedom.few_points:
        change = _levelled(pair, change, frames)
    estimate = replace(estimate, change=np.where(estimate.moved, change, 0))
    return short_of_infinity(pair, Fit(estimate, terms.sources, judge.contradicted), frames)


def fit_freely(
    pair: Pair, frames: Sequence[Matches], scanned: Sequence[Matches], freedom: Freedom, start: Floats
) -> tuple[StereoTerms, Solution, NavigationJudge]:
    """Outliers, motions and noise are judged again after each solve, until the answer stands still."""
    change = start
    for _ in range(MAX_ROUNDS):
        judge = NavigationJudge()
        terms = gather(pair, change, frames, scanned, judge)
        solution = terms.solve(freedom.knocked, change)
        change, step = solution.state.vectors[CHANGE], solution.state.vectors[CHANGE] - change
        if (step**2 < _SETTLED_SIGMAS**2 * np.diag(solution.covariance([CHANGE]))).all():
            break
    return terms, solution, judge


def short_of_infinity(pair: Pair, fit: Fit, frames: Sequence[Matches]) -> Fit:
    """A yaw that cannot be measured still cannot put the scene beyond infinity. Turn it just far enough back."""
    estimate, axis = fit.estimate, pair.weak_axis
    if estimate.statuses[axis] != "unobserved" or not estimate.moved.any():
        return fit
    rays = RayPairs.of(pair.changed(estimate.change), joined(frames))
    probe = _PROBE_RADIANS * np.eye(3)[axis]
    now, probed = (
        float(
            np.nanpercentile(rays.disparities(rays.inverse_ranges(rays.pair.rotation_after(angles))), _SCENE_PERCENTILE)
        )
        for angles in (np.zeros(3), probe)
    )
    if now > -pair.pixel or abs(angles := -now * probe[axis] / (probed - now)) > MAX_YAW_SIGMAS * estimate.sigmas[axis]:
        return fit
    change, statuses = estimate.change.copy(), list(estimate.statuses)
    change[axis], statuses[axis] = angles, "moved"
    return replace(fit, estimate=replace(estimate, change=change, statuses=tuple(statuses)))


def _is_off_scale(solution: Solution) -> bool:
    """The navigation's scale is free while deciding. It then sets the size of what moved, unless it is shown off."""
    scale_error = solution.state.vectors[CHANGE][NAVIGATION_SCALE]
    return bool(
        scale_error**2 > _OFF_SCALE_SIGMAS**2 * solution.covariance([CHANGE])[NAVIGATION_SCALE, NAVIGATION_SCALE]
    )


def _levelled(pair: Pair, change: Floats, frames: Sequence[Matches]) -> Floats:
    """The error fields are not written, so the two angles that epipolar errors do show are fitted once without them."""
    changed, levelled = pair.changed(change), change.copy()
    angles = RayPairs.of(changed, joined(frames)).fit_rotation(np.zeros(3), held_axis=pair.weak_axis)[0]
    levelled[ROTATION] = pair.angles_to(changed.rotation_after(angles))
    return levelled
