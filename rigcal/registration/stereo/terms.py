"""From matches to the solver's terms: outliers out, motions found, and noise measured."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, robust_sigma
from rigcal.features.matches import Matches, joined
from rigcal.optim.least_squares import Prior, Solution, State, Term, solve
from rigcal.optim.normal_equations import NormalEquations
from rigcal.registration.problem.decisions import Likelihood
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
_ITERATIONS = 12
_TOLERANCE = 0.2
_EPIPOLAR_GATE_SIGMAS = 6
_RANGE_GATE_SIGMAS = 4
# This percentile of the disparities stands for the far scene. A match lies no further than this angle beyond it.
_FAR_PERCENTILE = 20
_BEYOND_FAR = 0.02


@dataclass(frozen=True, eq=False)
class StereoTerms:
    """``motions`` start the solver's local unknowns. ``sources`` names what the terms rest on."""

    terms: list[Term]
    motions: Floats
    sources: tuple[str, ...]

    def solve(self, sigmas: Floats, start: Floats, iterations: int = _ITERATIONS) -> Solution:
        """``sigmas`` are those of a prior on the change, about zero."""
        state, prior = State({}, {CHANGE: start}, self.motions), Prior.about(CHANGE, np.zeros(len(start)), sigmas)
        return solve([*self.terms, prior], state, iterations=iterations, tolerance=_TOLERANCE)


def likelihood_of(solution: Solution) -> Likelihood:
    """What the terms say of the change from the calibration, without the prior that ``solve`` put after them."""
    equations = NormalEquations.of(solution.blocks[:-1], solution.equations.layout)
    step = Likelihood.from_normal_equations(*equations.reduced())
    return Likelihood(step.jacobian, step.residuals - step.jacobian @ solution.state.vectors[CHANGE])


def gather(
    pair: Pair, change: Floats, frames: Sequence[Matches], scanned: Sequence[Matches], judge: NavigationJudge
) -> StereoTerms:
    """``change`` is the best guess so far. The ``scanned`` matches have a LiDAR's ranges."""
    guess, everything = pair.changed(change), joined(frames)
    rays = RayPairs.of(guess, everything)
    keep, sigma = epipolar_inliers(rays)
    owners = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    slots, told = np.full(len(everything), -1), []
    seen: list[EgoMotion] = []
    for index, frame in enumerate(frames):
        members = np.flatnonzero((owners == index) & keep)
        if motion := estimate_motion(everything.select(members), rays.select(members)):
            slots[members[motion.still]] = len(seen)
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


def epipolar_inliers(rays: RayPairs) -> tuple[Bools, float]:
    """Also the noise of one pixel; an epipolar error holds that of two."""
    errors, disparities = np.abs(rays.errors()), rays.disparities(rays.inverse_ranges())
    keep = errors < AGREEING_PX * rays.pair.pixel
    if not keep.any():
        return keep, 1.0
    sigma = max(robust_sigma(errors[keep]), _FINEST_PX)
    # A repeating pattern gives false matches along the curve. Those far beyond infinity show themselves.
    furthest = min(float(np.percentile(disparities[keep], _FAR_PERCENTILE)), 0) - _BEYOND_FAR * rays.pair.first.fx
    gate = max(_EPIPOLAR_GATE_SIGMAS * sigma, rays.pair.pixel)
    return keep & (errors < gate) & (disparities > furthest), sigma / np.sqrt(2)


def _transfer_noise(motions: list[EgoMotion]) -> float:
    return robust_sigma(np.concatenate([motion.errors[motion.still] for motion in motions]))


def _range_term(pair: Pair, guess: Pair, scanned: Sequence[Matches], sigma: float) -> Reprojection | None:
    matches = joined(scanned)
    if len(matches) < MIN_RANGED:
        return None
    errors = range_errors(guess, matches)
    deviations = np.abs(errors - np.nanmedian(errors))
    spread = max(robust_sigma(deviations[np.isfinite(deviations)]), 2 * sigma)
    matches = matches.select(deviations < _RANGE_GATE_SIGMAS * spread)
    sharing = max(len(matches) / (_INDEPENDENT_RANGES * np.sqrt(len(scanned))), 1)
    return Reprojection(*_with_rays(pair, matches), sigma, range_sigma=spread * np.sqrt(sharing))


def _with_rays(pair: Pair, matches: Matches) -> tuple[Matches, RayPairs]:
    return matches, RayPairs.of(pair, matches)
