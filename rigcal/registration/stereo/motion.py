"""The first camera's motion from one frame to the following, from points that the pair has ranged."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, robust_sigma, unit
from rigcal.features.matches import Matches
from rigcal.geometry.transform import Transform, nearest_rotation, pose_jacobian
from rigcal.optim.least_squares import State, solve
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.stereo.epipolar import Bearings, RayPairs

_MOTION = ("motion", "first")
MIN_POINTS = 20
_TRIALS = 48
_RANSAC_PX = 2.0
_ROBUST_PX = 0.7
_ITERATIONS = 4
_TOLERANCE = 0.05
# A point of the static scene lies within both gates.
_GATE_PX = 6.0
_GATE_SIGMAS = 6
_FINEST_PX = 0.05
MIN_STILL_SHARE = 0.4
_PARALLAX_PERCENTILE = 70
# With less parallax than this, the images cannot tell a step from standing still.
MIN_PARALLAX_PX = 1.5


@dataclass(frozen=True, eq=False)
class EgoMotion:
    """``still`` marks the matches on the static scene. ``errors`` are the (N, 2) pixels by which each is missed."""

    following_from_first: Transform
    still: Bools
    errors: Floats
    has_parallax: bool


def estimate_motion(matches: Matches, rays: RayPairs) -> EgoMotion | None:
    """None if too few points were followed. Traffic is left out by RANSAC."""
    following, inverse_ranges = Bearings.of(rays.pair.first, matches.following), rays.inverse_ranges()
    usable = np.isfinite(following.rays[:, 0] + inverse_ranges)
    if usable.sum() < MIN_POINTS:
        return None
    before, after, inverse_ranges = rays.first.rays[usable], following.rays[usable], inverse_ranges[usable]
    steps = following.steps[usable]
    to_pixels = np.linalg.solve(steps @ steps.transpose(0, 2, 1), steps)
    motion = _best_of_samples(before, after, inverse_ranges, to_pixels / rays.pair.pixel)
    term = _Transfer(before, inverse_ranges, to_pixels, _ROBUST_PX * rays.pair.pixel)
    solution = solve([term], State({_MOTION: motion}, {}, np.zeros((0, 4, 4))), (), _ITERATIONS, _TOLERANCE)
    motion, errors = solution.state.poses[_MOTION], solution.blocks[0].residuals
    distances = np.linalg.norm(errors, axis=1)
    near = distances < _GATE_PX * rays.pair.pixel
    if near.sum() < max(MIN_POINTS, MIN_STILL_SHARE * len(near)):
        return None
    near &= distances < _GATE_SIGMAS * max(robust_sigma(errors[near]), _FINEST_PX)
    rotated = before[near] @ nearest_rotation(after[near].T @ before[near]).T
    parallax = np.percentile(np.linalg.norm(to_pixels[near] @ rotated[..., None], axis=1), _PARALLAX_PERCENTILE)
    still, all_errors = np.zeros(len(matches), bool), np.full((len(matches), 2), np.nan)
    still[usable], all_errors[usable] = near, errors
    return EgoMotion(motion, still, all_errors, bool(parallax > MIN_PARALLAX_PX * rays.pair.pixel))


def _best_of_samples(before: Floats, after: Floats, inverse_ranges: Floats, to_pixels: Floats) -> Transform:
    """A turn about the mean of a point's two rays is linear in the motion, and right to second order."""
    design = pose_jacobian(to_pixels, (before + after) / 2, inverse_ranges)
    flows = -to_pixels @ before[..., None]
    samples = np.random.default_rng(0).integers(len(before), size=(_TRIALS, 4))
    rows = design[samples].reshape(_TRIALS, -1, 6).transpose(0, 2, 1)
    trials = np.linalg.solve(rows @ rows.transpose(0, 2, 1) + np.eye(6), rows @ flows[samples].reshape(_TRIALS, -1, 1))
    squares = ((design @ trials[..., 0].T - flows) ** 2).sum(axis=1)
    best = trials[np.argmin(np.minimum(squares, _RANSAC_PX**2).sum(axis=0)), :, 0]
    return Transform.from_rotation_vector(best[:3], best[3:])


@dataclass(frozen=True, eq=False)
class _Transfer:
    """r = how far each point lands from where it was seen, in pixels."""

    before: Floats
    inverse_ranges: Floats
    to_pixels: Floats
    robust_scale: float

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        motion = state.poses[_MOTION]
        rotated = self.before @ motion.rotation.T
        landed = rotated + self.inverse_ranges[:, None] * motion.translation
        rays = unit(landed)
        errors = self.to_pixels @ rays[..., None]
        by_point = (self.to_pixels - errors * rays[:, None]) / np.linalg.norm(landed, axis=1)[:, None, None]
        d_motion = {_MOTION: pose_jacobian(by_point, rotated, self.inverse_ranges)} if jacobians else {}
        return ResidualBlock(errors[..., 0], d_motion, robust_scale=self.robust_scale)
