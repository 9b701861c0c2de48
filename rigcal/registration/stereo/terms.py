"""From matches to the solver's terms: outliers out, motions found, and noise measured."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, robust_sigma
from rigcal.features.matches import Matches, joined
from rigcal.optim.least_squares import Prior, Solution, State, Term, solve
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.essential import AGREEING_PX
from rigcal.registration.stereo.motion import EgoMotion, estimate_motion
from rigcal.registration.stereo.navigation import NavigationJudge
from rigcal.registration.stereo.pair import Pair
from rigcal.registration.stereo.reprojection import CHANGE, Reprojection

_FINEST_PX = 0.03
MIN_RANGED = 8
# The points of one scan share its errors of timing and mounting, so that it is worth only this many.
_INDEPENDENT_RANGES = 25


@dataclass(frozen=True, eq=False)
class StereoTerms:
    """``motions`` start the solver's own unknowns. ``sources`` names what the terms rest on."""

    terms: list[Term]
    motions: Floats
    sources: tuple[str, ...]

    def solve(self, prior: Prior, start: Floats, iterations: int = 12) -> Solution:
        state = State({}, {CHANGE: start}, self.motions)
        return solve([*self.terms, prior], state, iterations=iterations, tolerance=0.2)


def gather(
    pair: Pair, change: Floats, frames: Sequence[Matches], scanned: Sequence[Matches], judge: NavigationJudge
) -> StereoTerms:
    """``change`` is the best guess so far. The ``scanned`` matches have a LiDAR's ranges."""
    guess, everything = pair.changed(change), joined(frames)
    rays = RayPairs.of(guess, everything)
    keep, sigma = _epipolar_inliers(rays)
    owners = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    slots, told = np.full(len(everything), -1), []
    seen: list[EgoMotion] = []
    for index, frame in enumerate(frames):
        own = np.flatnonzero((owners == index) & keep)
        if motion := estimate_motion(everything.select(own), rays.select(own)):
            slots[own[motion.still]] = len(seen)
            told.append(frame.motion)
            seen.append(motion)
    navigation = judge.term(told, seen)
    motions = np.reshape([motion.following_from_first.matrix for motion in seen], (-1, 4, 4))
    # Without parallax the images make up a step out of noise, so only the navigation can supply one.
    known = np.array([motion.has_parallax for motion in seen] + [False])
    if navigation:
        blind = ~known[navigation.frames]
        motions[navigation.frames[blind]] = navigation.steps[blind]
        known[navigation.frames] = True
    followed, terms = known[slots], dict[str, Term]()
    if (keep & ~followed).any():
        terms["two views"] = Reprojection(*_with_rays(pair, everything.select(keep & ~followed)), sigma)
    if followed.any():
        noise = max(_transfer_noise(seen), sigma)
        terms["three views"] = Reprojection(
            *_with_rays(pair, everything.select(followed)), sigma, slots[followed], noise
        )
    if navigation:
        terms["navigation"] = navigation
    if ranged := _range_term(pair, guess, scanned, sigma):
        terms["LiDAR"] = ranged
    return StereoTerms(list(terms.values()), motions, tuple(terms))


def gives_scale(sources: Collection[str]) -> bool:
    return "navigation" in sources or "LiDAR" in sources


def range_errors(pair: Pair, matches: Matches) -> Floats:
    """The pair's disparity less the LiDAR's, in pixels."""
    rays = RayPairs.of(pair, matches)
    return rays.disparities(rays.inverse_ranges() - 1 / matches.ranges)


def _epipolar_inliers(rays: RayPairs) -> tuple[Bools, float]:
    """Also the noise of one pixel; an epipolar error holds that of two."""
    errors, disparities = np.abs(rays.errors()), rays.disparities(rays.inverse_ranges())
    keep = errors < AGREEING_PX * rays.pair.pixel
    if not keep.any():
        return keep, 1.0
    sigma = max(robust_sigma(errors[keep]), _FINEST_PX)
    # A repeating pattern gives false matches along the curve. Those far beyond infinity show themselves.
    furthest = min(float(np.percentile(disparities[keep], 20)), 0) - 0.02 * rays.pair.first.fx
    return keep & (errors < max(6 * sigma, rays.pair.pixel)) & (disparities > furthest), sigma / np.sqrt(2)


def _transfer_noise(motions: list[EgoMotion]) -> float:
    return robust_sigma(np.concatenate([motion.errors[motion.still] for motion in motions]))


def _range_term(pair: Pair, guess: Pair, scanned: Sequence[Matches], sigma: float) -> Reprojection | None:
    matches = joined(scanned)
    if len(matches) < MIN_RANGED:
        return None
    errors = range_errors(guess, matches)
    scatter = np.abs(errors - np.nanmedian(errors))
    spread = max(1.4826 * float(np.nanmedian(scatter)), 2 * sigma)
    matches = matches.select(scatter < 4 * spread)
    sharing = max(len(matches) / (_INDEPENDENT_RANGES * np.sqrt(len(scanned))), 1)
    return Reprojection(*_with_rays(pair, matches), sigma, range_sigma=spread * np.sqrt(sharing))


def _with_rays(pair: Pair, matches: Matches) -> tuple[Matches, RayPairs]:
    return matches, RayPairs.of(pair, matches)
