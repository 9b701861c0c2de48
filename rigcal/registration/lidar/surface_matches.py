"""Two LiDARs' surfaces laid over each other: the fine fit, what it leaves free, and how far to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints, robust_sigma, unit
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform, local_coordinates, pose_jacobian, retract
from rigcal.geometry.voxels import voxel_numbers
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.jackknife import jackknife
from rigcal.optim.losses import cauchy_weight
from rigcal.registration.lidar.surfaces import Surfaces
from rigcal.registration.problem.nuisances import ELEVATION_OFFSET, RANGE_OFFSET

# Two places match within this many metres, if their normals agree.
_CORRESPONDENCE_DISTANCE = 0.6
_ALIGNED = np.cos(np.radians(25))
MAX_POINTS = 8000
# A match's noise: both places' thickness, this share of the gap between them, and this many metres.
_GAP_SHARE = 0.03
MIN_NOISE = 0.01
# The Cauchy scale, in sigmas.
_ROBUST_SCALE = 2.0
# The first steps of a fit allow the pose to be off by these metres, and use fewer points.
_GATES = (0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02)
_COARSE_POINTS = 2000
MAX_FINE_STEPS = 12
_STEP_TOLERANCE = np.repeat([3e-5, 3e-4], 3)
# Matches within a block of this side share their errors: a bump, a hedge, a car that moved.
_BLOCK = 3.0
# A little of a block stays when it is left out, so that a direction which it alone holds does not run off.
_LEFT_OUT_SHARE = 0.9
# A direction is free when fewer matches than this, or a smaller share of them, face it.
MIN_FACING = 4.0
MIN_SHARE = 1.5e-3
# Places that are rougher than this, in metres, such as foliage, hold nothing for certain.
_SMOOTH = 0.04
# A direction is named as an axis if this share of the axis lies in it.
_ALONG_AXIS = 0.93

# A pose is rated on so many places of a scene, which overlap within this many metres.
_RATED_POINTS = 1500
_OVERLAP = 0.1
# A place is off the main plane if the cosine between their normals is under this.
_OFF_MAIN = 0.8
# It was looked at if, of so many rays, three pass within the wider angle and one within the narrower.
MAX_RAYS = 40_000
_NEAR_RAYS = np.radians(1.5)
_NEAREST_RAY = np.radians(0.6)
# They passed through it if all of them end this many metres behind it.
_PASSED = 0.25
# So many places count as met at the start, so that a few cannot make a large share.
_PRIOR_PLACES = 20


@dataclass(frozen=True, eq=False)
class ScanPair:
    fixed: Surfaces
    moving: Surfaces

    @cached_property
    def sights(self) -> list[tuple[KDTree, Floats]]:
        """The fixed LiDAR's rays and returns, then the moving one's."""
        returns = [one.returns[scattered_picks(len(one.returns), MAX_RAYS)] for one in (self.fixed, self.moving)]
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
    matches = SurfaceMatches.of(scenes, fixed_from_moving, most=_RATED_POINTS)
    tried = sum(min(scene.moving.flat.sum(), _RATED_POINTS) for scene in scenes)
    main = np.linalg.eigh(matches.normals.T @ matches.normals)[1][:, -1]
    passed = met = 0
    for scene in scenes:
        ways = (
            (scene.moving, fixed_from_moving, main @ fixed_from_moving.rotation),
            (scene.fixed, fixed_from_moving.inverse(), main),
        )
        for (seen, other_from_seen, main_normal), (rays, returns) in zip(ways, scene.sights, strict=True):
            picks = np.flatnonzero(seen.flat & (np.abs(seen.normals @ main_normal) < _OFF_MAIN))
            picks = picks[scattered_picks(len(picks), _RATED_POINTS)]
            points = other_from_seen.apply(seen.points[picks])
            normals = seen.normals[picks] @ other_from_seen.rotation.T
            angles, nearest = rays.query(np.nan_to_num(unit(points)), 3, distance_upper_bound=_NEAR_RAYS)
            looked = np.isfinite(angles[:, 2]) & (angles[:, 0] < _NEAREST_RAY)
            away = normals[looked] * np.sign((normals * points).sum(axis=1))[looked, None]
            depths = np.einsum("nki,ni->nk", returns[nearest[looked]] - points[looked, None], away).min(axis=1)
            passed, met = passed + (depths > _PASSED).sum(), met + (depths > -_PASSED).sum()
    return Agreement(float((np.abs(matches.distances) < _OVERLAP).sum() / tried), float(passed / (met + _PRIOR_PLACES)))


def refine(scenes: Sequence[ScanPair], start: Transform, guess: Transform) -> Transform:
    """ICP over all scenes at once. A weak prior about the guess holds what they leave free.

    Unlike ``scan_matching``, it matches flat places of both scans: the two normals tell a held direction from noise.
    """
    prior = np.linalg.inv(SurfaceMatches.UNKNOWN)

    def linearise(pose: Transform, gate: float = 0) -> DenseEquations:
        matches = SurfaceMatches.of(scenes, pose, gate, _COARSE_POINTS if gate else MAX_POINTS)
        equations = DenseEquations.of(matches.jacobian, matches.distances, matches.weights)
        return equations.with_prior(prior, local_coordinates(guess, pose))

    pose = start
    for gate in _GATES:
        pose = retract(pose, linearise(pose, gate).step())
    return gauss_newton(linearise, pose, MAX_FINE_STEPS, retract, _STEP_TOLERANCE)[0]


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
    def of(cls, scenes: Sequence[ScanPair], pose: Transform, gate: float = 0, most: int = MAX_POINTS) -> SurfaceMatches:
        parts = []
        for scene in scenes:
            fixed, moving = scene.fixed, scene.moving
            source = np.flatnonzero(moving.flat)
            source = source[scattered_picks(len(source), most)]
            farthest = _CORRESPONDENCE_DISTANCE + 2 * gate
            gaps, target = fixed.tree.query(pose.apply(moving.points[source]), distance_upper_bound=farthest)
            source, target, gaps = (values[np.isfinite(gaps)] for values in (source, target, gaps))
            normals = moving.normals[source] @ pose.rotation.T
            alike = fixed.flat[target] & ((normals * fixed.normals[target]).sum(axis=1) > _ALIGNED)
            source, target, gaps, normals = (values[alike] for values in (source, target, gaps, normals))

            arms, places = moving.points[source] @ pose.rotation.T, fixed.points[target]
            # Along the mean of the two normals, two points of a curved surface are still no distance apart.
            mean = unit(normals + fixed.normals[target])
            distances = ((arms + pose.translation - places) * mean).sum(axis=1)
            variances = moving.thickness[source] ** 2 + fixed.thickness[target] ** 2 + (_GAP_SHARE * gaps) ** 2
            shared = np.hstack([_effects(places, mean), _effects(moving.points[source], mean @ pose.rotation)])
            sigmas = np.sqrt(variances + MIN_NOISE**2 + gate**2)
            parts.append((arms, fixed.normals[target], normals, distances, sigmas, shared, places))
        arms, fixed_normals, normals, distances, sigmas, shared, places = map(np.concatenate, zip(*parts, strict=True))
        # Blocks span the scenes, since those of a parked vehicle repeat each other's errors.
        return cls(arms, fixed_normals, normals, distances, sigmas, shared, voxel_numbers(places, _BLOCK))

    @cached_property
    def normals(self) -> Floats:
        return unit(self.fixed_normals + self.moving_normals)

    @cached_property
    def jacobian(self) -> Floats:
        return self._jacobian(self.normals)

    @cached_property
    def robust_weights(self) -> Floats:
        return cauchy_weight(self.distances**2, _ROBUST_SCALE * self.sigmas)

    @property
    def weights(self) -> Floats:
        return self.robust_weights / self.sigmas**2

    @property
    def misfit(self) -> float:
        return robust_sigma(self.distances)

    def free_directions(self) -> list[str]:
        translations, rotations = self._free()
        return _named("shift along", translations[3:]) + _named("turn about", rotations[:3])

    def covariance(self) -> Floats:
        """A jackknife over blocks, not points, with each LiDAR's nuisance parameters on top."""
        curvatures = self.weights * self.robust_weights
        values, vectors = np.linalg.eigh(self._information(curvatures))
        information = (vectors * np.maximum(values, 0)) @ vectors.T + np.linalg.inv(self.UNKNOWN)

        def step_without(rows: Bools) -> Floats:
            jacobian = self.jacobian[rows]
            rest = information - _LEFT_OUT_SHARE * (jacobian.T * curvatures[rows]) @ jacobian
            return np.linalg.lstsq(rest, jacobian.T @ (self.weights[rows] * self.distances[rows]))[0]

        noise = jackknife(lambda kept: step_without(~kept), self.blocks)
        responses = np.linalg.solve(information, (self.jacobian.T * curvatures) @ self.shared)
        free = np.hstack(self._free())
        return noise + responses @ responses.T + free @ free.T * self.UNKNOWN[3, 3] + 1e-10 * np.eye(6)

    def _jacobian(self, normals: Floats) -> Floats:
        return pose_jacobian(normals[:, None], self.arms)[:, 0]

    def _information(self, weights: Floats) -> Floats:
        """Noise in one LiDAR's normals would seem to hold every direction. Against the other's, it averages out."""
        product = (self._jacobian(self.fixed_normals).T * weights) @ self._jacobian(self.moving_normals)
        return (product + product.T) / 2

    def _free(self) -> tuple[Floats, Floats]:
        """Columns of steps that move no surface: translations of a metre, and rotations of a radian with theirs."""
        weights = self.robust_weights * np.minimum(_SMOOTH / self.sigmas, 1) ** 2
        information = self._information(weights)
        least = max(MIN_FACING, MIN_SHARE * weights.sum())
        values, vectors = np.linalg.eigh(information[3:, 3:])
        held = vectors[:, values >= least]
        follow = -(held / values[values >= least]) @ held.T @ information[3:, :3]
        moments = (self.arms.T * weights) @ self.arms / weights.sum()
        levers = np.trace(moments) * np.eye(3) - moments + 1e-6 * np.eye(3)
        rotation_values, rotations = linalg.eigh(information[:3, :3] + information[:3, 3:] @ follow, levers)
        translations = vectors[:, values < least]
        rotations = np.linalg.qr(rotations[:, rotation_values < least / 4])[0]
        return np.vstack([np.zeros_like(translations), translations]), np.vstack([rotations, follow @ rotations])


def _effects(points: Floats, normals: Floats) -> Floats:
    """How far a range offset, and an offset of all elevations, move points along their normals."""
    rays = unit(points)
    upwards = np.cross(points, np.nan_to_num(unit(np.cross([0, 0, 1], rays))))
    return np.column_stack([RANGE_OFFSET * (rays * normals).sum(1), ELEVATION_OFFSET * (upwards * normals).sum(1)])


def _named(motion: str, directions: Floats) -> list[str]:
    """Names for orthonormal columns: by the frame's own axes, where those span about the same."""
    axes = [name for name, share in zip("xyz", (directions**2).sum(axis=1), strict=True) if share > _ALONG_AXIS]
    if len(axes) == directions.shape[1]:
        return [f"the {motion} {axis}" for axis in axes]
    return [f"the {motion} ({x:.2f}, {y:.2f}, {z:.2f})" for x, y, z in directions.T]
