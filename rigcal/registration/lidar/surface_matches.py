"""Two LiDARs' surfaces laid over each other: the fine fit, what it leaves free, and how far to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from rigcal.arrays import Floats, Ints, robust_sigma, unit
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform, local_coordinates, pose_jacobian, retract
from rigcal.geometry.voxels import voxel_numbers
from rigcal.optim.losses import cauchy_weight
from rigcal.registration.lidar.surfaces import Surfaces

_REACH = 0.6
_ALIGNED = np.cos(np.radians(25))
MAX_POINTS = 8000
# Matches within a block of this side share their errors: a bump, a hedge, a car that moved.
_BLOCK = 3.0
# What each LiDAR may be off by as a whole, which no residual shows.
_RANGE_SIGMA = 0.015
_ELEVATION_SIGMA = np.radians(0.03)
# A direction is free when fewer matches than this, or a smaller share of them, face it.
MIN_FACING = 4.0
MIN_SHARE = 1.5e-3


@dataclass(frozen=True, eq=False)
class ScanPair:
    fixed: Surfaces
    moving: Surfaces

    @cached_property
    def sights(self) -> list[tuple[KDTree, Floats]]:
        """The fixed LiDAR's rays and returns, then the moving one's."""
        returns = [one.returns[scattered_picks(len(one.returns), 40_000)] for one in (self.fixed, self.moving)]
        return [(KDTree(unit(points), balanced_tree=False), points) for points in returns]


@dataclass(frozen=True)
class Agreement:
    """Shares of surfaces: those that both LiDARs show, and those off the main plane that one looks through."""

    overlap: float
    conflict: float

    @property
    def merit(self) -> float:
        return self.overlap * (1 - self.conflict) ** 2


def agreement(scenes: Sequence[ScanPair], fixed_from_moving: Transform) -> Agreement:
    """Any pose that lays ground on ground overlaps well. Only the right one puts nothing where a beam has passed."""
    matches = SurfaceMatches.of(scenes, fixed_from_moving, most=1500)
    tried = sum(min(scene.moving.flat.sum(), 1500) for scene in scenes)
    main = np.linalg.eigh(matches.normals.T @ matches.normals)[1][:, -1]
    passed = met = 0
    for scene in scenes:
        ways = (
            (scene.moving, fixed_from_moving, main @ fixed_from_moving.rotation),
            (scene.fixed, fixed_from_moving.inverse(), main),
        )
        for (seen, other_from_own, own_main), (rays, returns) in zip(ways, scene.sights, strict=True):
            picks = np.flatnonzero(seen.flat & (np.abs(seen.normals @ own_main) < 0.8))
            picks = picks[scattered_picks(len(picks), 1500)]
            points, normals = other_from_own.apply(seen.points[picks]), seen.normals[picks] @ other_from_own.rotation.T
            angles, nearest = rays.query(np.nan_to_num(unit(points)), 3, distance_upper_bound=np.radians(1.5))
            looked = np.isfinite(angles[:, 2]) & (angles[:, 0] < np.radians(0.6))
            away = normals[looked] * np.sign((normals * points).sum(axis=1))[looked, None]
            depths = np.einsum("nki,ni->nk", returns[nearest[looked]] - points[looked, None], away).min(axis=1)
            passed, met = passed + (depths > 0.25).sum(), met + (depths > -0.25).sum()
    return Agreement(float((np.abs(matches.distances) < 0.1).sum() / tried), float(passed / (met + 20)))


def refine(scenes: Sequence[ScanPair], start: Transform, guess: Transform) -> Transform:
    """ICP over all scenes at once. A slight pull to the guess holds what they leave free."""
    pose, pull = start, np.linalg.inv(SurfaceMatches.UNKNOWN)
    for slack in (0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, *[0] * 12):
        matches = SurfaceMatches.of(scenes, pose, slack, MAX_POINTS // (4 if slack else 1))
        weighted = matches.slopes.T * matches.weights
        gradient = weighted @ matches.distances + pull @ local_coordinates(guess, pose)
        step = -np.linalg.solve(weighted @ matches.slopes + pull, gradient)
        pose = retract(pose, step)
        if not slack and np.abs(step * [10, 10, 10, 1, 1, 1]).max() < 3e-4:
            break
    return pose


@dataclass(frozen=True, eq=False)
class SurfaceMatches:
    """Pairs of flat places, in the fixed LiDAR's frame. ``arms`` reach to them from the moving LiDAR.

    ``shared`` has a column for each error of a whole LiDAR: what one sigma of it does to each distance.
    """

    # The covariance of a pose of which only the guess is known.
    UNKNOWN: ClassVar[Floats] = np.diag([np.radians(45) ** 2] * 3 + [1.0] * 3)

    arms: Floats
    fixed_normals: Floats
    moving_normals: Floats
    distances: Floats
    sigmas: Floats
    shared: Floats
    blocks: Ints

    @classmethod
    def of(
        cls, scenes: Sequence[ScanPair], pose: Transform, slack: float = 0, most: int = MAX_POINTS
    ) -> SurfaceMatches:
        parts = []
        for scene in scenes:
            fixed, moving = scene.fixed, scene.moving
            own = np.flatnonzero(moving.flat)
            own = own[scattered_picks(len(own), most)]
            gaps, other = fixed.tree.query(pose.apply(moving.points[own]), distance_upper_bound=_REACH + 2 * slack)
            own, other, gaps = (values[np.isfinite(gaps)] for values in (own, other, gaps))
            normals = moving.normals[own] @ pose.rotation.T
            alike = fixed.flat[other] & ((normals * fixed.normals[other]).sum(axis=1) > _ALIGNED)
            own, other, gaps, normals = (values[alike] for values in (own, other, gaps, normals))

            arms, places = moving.points[own] @ pose.rotation.T, fixed.points[other]
            # Along the mean of the two normals, two points of a curved surface are still no distance apart.
            mean = unit(normals + fixed.normals[other])
            distances = ((arms + pose.translation - places) * mean).sum(axis=1)
            variances = moving.thickness[own] ** 2 + fixed.thickness[other] ** 2 + (0.03 * gaps) ** 2
            shared = np.hstack([_effects(places, mean), _effects(moving.points[own], mean @ pose.rotation)])
            sigmas = np.sqrt(variances + 0.01**2 + slack**2)
            parts.append((arms, fixed.normals[other], normals, distances, sigmas, shared, places))
        arms, fixed_normals, normals, distances, sigmas, shared, places = map(np.concatenate, zip(*parts, strict=True))
        # Blocks span the scenes, since those of a parked vehicle repeat each other's errors.
        return cls(arms, fixed_normals, normals, distances, sigmas, shared, voxel_numbers(places, _BLOCK))

    @cached_property
    def normals(self) -> Floats:
        return unit(self.fixed_normals + self.moving_normals)

    @cached_property
    def slopes(self) -> Floats:
        return self._slopes(self.normals)

    @cached_property
    def robust_weights(self) -> Floats:
        return cauchy_weight(self.distances**2, 2 * self.sigmas)

    @property
    def weights(self) -> Floats:
        return self.robust_weights / self.sigmas**2

    @property
    def misfit(self) -> float:
        return robust_sigma(self.distances)

    def free_directions(self) -> list[str]:
        shifts, turns = self._free()
        return _named("shift along", shifts[3:]) + _named("turn about", turns[:3])

    def covariance(self) -> Floats:
        """From the scatter between blocks, not between points, with each LiDAR's own errors on top."""
        values, vectors = np.linalg.eigh(self._information(self.weights * self.robust_weights))
        inverse = np.linalg.inv((vectors * np.maximum(values, 0)) @ vectors.T + np.linalg.inv(self.UNKNOWN))
        weighted = self.slopes * self.weights[:, None]
        pulls = np.zeros((self.blocks.max() + 1, 6))
        for block in range(len(pulls)):
            rows = self.blocks == block
            # The step that leaving the block out would cause: a block that alone holds a direction has no residual.
            own = 0.9 * (weighted[rows].T * self.robust_weights[rows]) @ self.slopes[rows] @ inverse
            pulls[block] = np.linalg.lstsq(np.eye(6) - own, weighted[rows].T @ self.distances[rows])[0]
        steps = inverse @ np.hstack([pulls.T, (weighted.T * self.robust_weights) @ self.shared])
        free = np.hstack(self._free())
        return steps @ steps.T + free @ free.T * self.UNKNOWN[3, 3] + 1e-10 * np.eye(6)

    def _slopes(self, normals: Floats) -> Floats:
        return pose_jacobian(normals[:, None], self.arms)[:, 0]

    def _information(self, weights: Floats) -> Floats:
        """Noise in one LiDAR's normals would seem to hold every direction. Against the other's, it averages out."""
        product = (self._slopes(self.fixed_normals).T * weights) @ self._slopes(self.moving_normals)
        return (product + product.T) / 2

    def _free(self) -> tuple[Floats, Floats]:
        """Columns of steps that move no surface: pure shifts of a metre, and turns of a radian with their shifts."""
        # Rough places, such as foliage, hold nothing for certain.
        weights = self.robust_weights * np.minimum(0.04 / self.sigmas, 1) ** 2
        information = self._information(weights)
        least = max(MIN_FACING, MIN_SHARE * weights.sum())
        values, vectors = np.linalg.eigh(information[3:, 3:])
        held = vectors[:, values >= least]
        follow = -(held / values[values >= least]) @ held.T @ information[3:, :3]
        moments = (self.arms.T * weights) @ self.arms / weights.sum()
        levers = np.trace(moments) * np.eye(3) - moments + 1e-6 * np.eye(3)
        turn_values, turns = linalg.eigh(information[:3, :3] + information[:3, 3:] @ follow, levers)
        shifts, turns = vectors[:, values < least], np.linalg.qr(turns[:, turn_values < least / 4])[0]
        return np.vstack([np.zeros_like(shifts), shifts]), np.vstack([turns, follow @ turns])


def _effects(points: Floats, normals: Floats) -> Floats:
    """How far a range offset, and an offset of all elevations, move points along their normals."""
    rays = unit(points)
    upwards = np.cross(points, np.nan_to_num(unit(np.cross([0, 0, 1], rays))))
    return np.column_stack([_RANGE_SIGMA * (rays * normals).sum(1), _ELEVATION_SIGMA * (upwards * normals).sum(1)])


def _named(motion: str, directions: Floats) -> list[str]:
    """Names for orthonormal columns: by the frame's own axes, where those span about the same."""
    axes = [name for name, share in zip("xyz", (directions**2).sum(axis=1), strict=True) if share > 0.93]
    if len(axes) == directions.shape[1]:
        return [f"the {motion} {axis}" for axis in axes]
    return [f"the {motion} ({x:.2f}, {y:.2f}, {z:.2f})" for x, y, z in directions.T]
