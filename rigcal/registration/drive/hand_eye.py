"""A sensor's pose from nothing.

The sensor and the reference LiDAR travel the same way, which fixes two angles (hand-eye). Straight driving
leaves the third free, and says nothing of the translation. Those are searched: the points that the sensor measured or
triangulated, the ground above all, must fill the voxels that the reference LiDAR found occupied.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, dot, unit
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import voxel_keys
from rigcal.registration.drive.camera_observations import MIN_TRACKS, CameraObservations, TrackPair
from rigcal.registration.drive.submap import PointMap
from rigcal.registration.drive.sweeps import twist_of

MAX_PAIRS = 16
MIN_PAIRS = 2
# The five-point solver works on a pinhole, which holds this far from the axis.
MIN_AXIS_COSINE = 0.3
_RANSAC_PX = 1.0
MIN_PARALLAX_PX = 8.0
MAX_DEPTH = 25.0
_POINTS_A_PAIR = 60
_ROLLS = np.radians(np.arange(0, 360, 4))
# The translations that are tried along each axis, and the voxel, in metres. They reach from a roof to a bumper.
_SHIFTS = np.array([-1.8, -1.2, -0.6, 0, 0.6, 1.2, 1.8])
_VOXEL = 0.6
_ROLLS_SHIFTED = 10
_CANDIDATES = 3
_DISTINCT_ROLL = np.radians(10)


@dataclass(frozen=True, eq=False)
class SharedMotion:
    """Each sensor's direction of travel between two frames, along its own axes, and points in the first frame."""

    map: PointMap
    sensor: Floats
    lidar: Floats
    world_from_lidar: Floats
    points: Floats


def camera_motions(seen: CameraObservations) -> list[SharedMotion]:
    pairs = seen.pairs[:: len(seen.pairs) // (MAX_PAIRS + 1) + 1]
    return [motion for pair in pairs if (motion := _motion(pair, seen.focal))]


def chord_direction(step: Floats) -> Floats:
    """The direction of travel halfway through a 4x4 step, along the axes there."""
    return unit(twist_of(step, 1)[3:])


def search_poses(motions: list[SharedMotion]) -> list[Transform]:
    """The likeliest few, good to some degrees and half a metre. There are none if there was too little motion."""
    if len(motions) < MIN_PAIRS:
        return []
    sensor_way, lidar_way = _usual_ways(motions)
    aligned = Rotation.align_vectors([lidar_way], [sensor_way])[0]
    rotations = (Rotation.from_rotvec(_ROLLS[:, None] * lidar_way) * aligned).as_matrix()
    occupancy = _Occupancy(motions)
    coarse = np.array(list(product(_SHIFTS[1::2], repeat=3)))
    by_roll = np.array([occupancy.hits(rotation, coarse).max() for rotation in rotations])
    shifts = np.array(list(product(_SHIFTS, repeat=3)))
    found = []
    for roll in np.argsort(-by_roll)[:_ROLLS_SHIFTED]:
        # Along a uniform street any shift fits, so the smaller wins a tie.
        hits = occupancy.hits(rotations[roll], shifts) * (1 - 0.03 * np.linalg.norm(shifts, axis=1))
        found.append((hits.max(), Transform.from_parts(rotations[roll], shifts[hits.argmax()])))
    return best_distinct(found, _DISTINCT_ROLL)


def best_distinct(scored: Iterable[tuple[float, Transform]], least_angle: float) -> list[Transform]:
    """The few poses with the highest scores, of which no two lie within this angle."""
    poses: list[Transform] = []
    for _, pose in sorted(scored, key=lambda one: -one[0]):
        if len(poses) < _CANDIDATES and all(pose.difference(other)[0] > least_angle for other in poses):
            poses.append(pose)
    return poses


def _motion(pair: TrackPair, focal: float) -> SharedMotion | None:
    """By Nister's five-point algorithm. The LiDAR gives the scale."""
    rays = pair.rays[:, (pair.rays[..., 2] > MIN_AXIS_COSINE).all(axis=0)]
    if rays.shape[1] < MIN_TRACKS or pair.submap.map is None:
        return None
    first, second = rays[..., :2] / rays[..., 2:]
    essential, inliers = cv2.findEssentialMat(first, second, np.eye(3), cv2.USAC_ACCURATE, 0.999, _RANSAC_PX / focal)
    if essential is None or essential.shape != (3, 3):
        return None
    _, rotation, translation, _ = cv2.recoverPose(essential, first, second, np.eye(3), mask=inliers.copy())
    start, end = pair.submap.path.matrices(np.array(pair.stamps))
    step = np.linalg.inv(start) @ end
    baseline = -rotation.T @ translation.ravel() * np.linalg.norm(step[:3, 3])
    rays = rays[:, inliers.ravel() > 0]
    later = rays[1] @ rotation
    normals = np.cross(rays[0], later)
    parallaxes = np.linalg.norm(normals, axis=1)
    ranges = dot(np.cross(baseline, later), normals) / np.maximum(parallaxes, 1e-9) ** 2
    points = (ranges[:, None] * rays[0])[(parallaxes * focal > MIN_PARALLAX_PX) & (ranges > 0) & (ranges < MAX_DEPTH)]
    sensor_way = chord_direction(Transform.from_parts(rotation.T, baseline).matrix)
    return SharedMotion(
        pair.submap.map, sensor_way, chord_direction(step), start, points[:: len(points) // _POINTS_A_PAIR + 1]
    )


def _usual_ways(motions: list[SharedMotion]) -> tuple[Floats, Floats]:
    """The median direction of travel along each sensor's axes. Reversing counts as driving on."""
    sensors, lidars = np.array([(motion.sensor, motion.lidar) for motion in motions]).transpose(1, 0, 2)
    signs = np.sign(lidars @ lidars[0])[:, None]
    return unit(np.median(signs * sensors, axis=0)), unit(np.median(signs * lidars, axis=0))


class _Occupancy:
    def __init__(self, motions: list[SharedMotion]) -> None:
        maps = dict.fromkeys(motion.map for motion in motions)
        self._voxels = {point_map: np.unique(voxel_keys(point_map.points, _VOXEL)) for point_map in maps}
        self._motions = motions

    def hits(self, rotation: Floats, shifts: Floats) -> Ints:
        """For each shift, how many of the sensor's points land in an occupied voxel."""
        counts = np.zeros(len(shifts), int)
        for motion in self._motions:
            voxels, pose = self._voxels[motion.map], motion.world_from_lidar
            points = motion.points @ (pose[:3, :3] @ rotation).T + pose[:3, 3]
            keys = voxel_keys(points + (shifts @ pose[:3, :3].T)[:, None], _VOXEL)
            counts += (voxels.take(np.searchsorted(voxels, keys), mode="clip") == keys).sum(axis=1)
        return counts
