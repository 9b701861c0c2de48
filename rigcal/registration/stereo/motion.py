"""The first camera's motion from one frame to the following, from points that the pair has ranged."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, robust_sigma, unit
from rigcal.features.matches import Matches
from rigcal.geometry.transform import Transform, nearest_rotation, pose_jacobian, retract
from rigcal.optim.losses import cauchy_weight
from rigcal.registration.stereo.epipolar import Bearings, RayPairs

MIN_POINTS = 20
_TRIALS = 48
_RANSAC_PX = 2.0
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
    for scale in np.array([2, 1, 0.7, 0.7]) * rays.pair.pixel:
        errors, jacobians = _transfer(motion, before, inverse_ranges, to_pixels)
        weighted = (jacobians * cauchy_weight((errors**2).sum(axis=1), scale)[:, None, None] ** 2).reshape(-1, 6).T
        motion = retract(
            motion, -np.linalg.solve(weighted @ jacobians.reshape(-1, 6) + np.eye(6), weighted @ errors.ravel())
        )
    errors = _transfer(motion, before, inverse_ranges, to_pixels)[0]
    misses = np.linalg.norm(errors, axis=1)
    near = misses < 3 * _RANSAC_PX * rays.pair.pixel
    if near.sum() < max(MIN_POINTS, 0.4 * len(near)):
        return None
    near &= misses < 6 * max(robust_sigma(errors[near]), 0.05)
    turned = before[near] @ nearest_rotation(after[near].T @ before[near]).T
    parallax = np.percentile(np.linalg.norm(to_pixels[near] @ turned[..., None], axis=1), 70)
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


def _transfer(motion: Transform, before: Floats, inverse_ranges: Floats, to_pixels: Floats) -> tuple[Floats, Floats]:
    """How far each point lands from where it was seen, and the Jacobian of that by a step of the motion."""
    turned = before @ motion.rotation.T
    landed = turned + inverse_ranges[:, None] * motion.translation
    rays = unit(landed)
    errors = to_pixels @ rays[..., None]
    by_point = (to_pixels - errors * rays[:, None]) / np.linalg.norm(landed, axis=1)[:, None, None]
    return errors[..., 0], pose_jacobian(by_point, turned, inverse_ranges)
