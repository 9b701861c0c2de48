"""How the surface under each track warps its window between two frames, by the LiDAR's map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats, dot
from rigcal.features.warped_tracks import realign
from rigcal.registration.drive.camera_observations import CameraObservations, TrackPair
from rigcal.registration.drive.sensor_state import Instants, SensorState
from rigcal.registration.drive.submap import USUAL_RANGE, planes_near
from rigcal.registration.drive.track_factor import MIN_INCIDENCE_COSINE, TRACK_RANGES, triangulate
from rigcal.registration.problem.unknowns import right_inverse

# An end that moves by more pixels than this has found something else.
MAX_SHIFT_PX = 3.0


def with_realigned_tracks(seen: CameraObservations, near: SensorState) -> CameraObservations:
    """``near`` shapes the warps and places no track, so some tenths of a degree in it do no harm."""
    return replace(seen, pairs=[_realigned(seen, pair, near) for pair in seen.pairs])


def _realigned(seen: CameraObservations, pair: TrackPair, sensor: SensorState) -> TrackPair:
    camera, starts = seen.camera, pair.rays[0]
    homographies = _homographies(pair, sensor)
    at_start = camera.linearize(USUAL_RANGE * starts, parameters=False).d_points
    at_end = camera.linearize(USUAL_RANGE * pair.rays[1], parameters=False).d_points
    lengths = np.linalg.norm(homographies @ starts[..., None], axis=1, keepdims=True)
    warps = at_end @ (homographies / lengths) @ right_inverse(at_start)
    warps[~np.isfinite(warps).all(axis=(1, 2))] = np.eye(2)
    found = realign(pair.windows, pair.pixels, warps)
    ends = camera.unproject(seen.unshrunk(found.ends))
    sound = np.isfinite(ends).all(axis=1) & (np.linalg.norm(found.ends - pair.pixels[1], axis=1) < MAX_SHIFT_PX)
    rays = np.array([starts, np.where(sound[:, None], ends, pair.rays[1])])
    pixels = np.array([pair.pixels[0], np.where(sound[:, None], found.ends, pair.pixels[1])])
    return replace(pair, rays=rays, pixels=pixels, covariances=found.covariances)


def _homographies(pair: TrackPair, sensor: SensorState) -> Floats:
    """H = R2' (I - rho b n' / (n . d)) R1, from the first frame's rays to the second's.

    b is the baseline, d the first ray and rho its triangulated inverse range. n is the normal of the map there, or
    else d.
    """
    poses = Instants([pair.submap.path] * 2, pair.stamps).posed(sensor)
    rays, later = pair.rays @ poses.rotations.transpose(0, 2, 1)
    baseline = poses.positions[1] - poses.positions[0]
    _, inverse_ranges = triangulate(rays, later, np.broadcast_to(baseline, rays.shape))
    inverse_ranges = np.clip(inverse_ranges, 1 / TRACK_RANGES[1], 1 / TRACK_RANGES[0])
    points = poses.positions[0] + rays / inverse_ranges[:, None]
    planes = planes_near([pair.submap.map], np.zeros(len(points), int), points, 0)
    on_map = planes.found & (np.abs(dot(planes.normals, rays)) > MIN_INCIDENCE_COSINE)
    normals = np.where(on_map[:, None], planes.normals, rays)
    plane_vectors = normals * (inverse_ranges / dot(normals, rays))[:, None]
    return poses.rotations[1].T @ (np.eye(3) - baseline[:, None] * plane_vectors[:, None]) @ poses.rotations[0]
