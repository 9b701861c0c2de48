"""How the surface under each track warps its window between two frames, by the LiDAR's map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.warped_tracks import realign
from rigcal.registration.drive.camera_evidence import CameraEvidence, TrackPair
from rigcal.registration.drive.path import Instants, Mount, dot
from rigcal.registration.drive.submap import USUAL_RANGE, planes_near
from rigcal.registration.drive.track_cue import MIN_INCIDENCE_COSINE, triangulate

# Metres. A track is taken to lie within these ranges.
_RANGES = (2.0, 1000.0)
# An end that moves by more pixels than this has found something else.
MAX_SHIFT_PX = 3.0


def with_realigned_tracks(evidence: CameraEvidence, near: Mount) -> CameraEvidence:
    """``near`` shapes the warps and places no track, so some tenths of a degree in it do no harm."""
    return replace(evidence, pairs=[_realigned(evidence, pair, near) for pair in evidence.pairs])


def _realigned(evidence: CameraEvidence, pair: TrackPair, mount: Mount) -> TrackPair:
    camera, starts = evidence.camera, pair.rays[0]
    homographies = _homographies(pair, mount)
    at_start = camera.linearize(USUAL_RANGE * starts, parameters=False).d_points
    at_end = camera.linearize(USUAL_RANGE * pair.rays[1], parameters=False).d_points
    lengths = np.linalg.norm(homographies @ starts[..., None], axis=1, keepdims=True)
    warps = at_end @ (homographies / lengths) @ _right_inverse(at_start)
    warps[~np.isfinite(warps).all(axis=(1, 2))] = np.eye(2)
    found = realign(pair.windows, pair.pixels, warps)
    ends = camera.unproject(evidence.unshrunk(found.ends))
    sound = np.isfinite(ends).all(axis=1) & (np.linalg.norm(found.ends - pair.pixels[1], axis=1) < MAX_SHIFT_PX)
    ray_by_pixel = _right_inverse(at_end) / (USUAL_RANGE * evidence.scale)
    spreads = ray_by_pixel @ found.covariances @ ray_by_pixel.transpose(0, 2, 1)
    return replace(pair, rays=np.array([starts, np.where(sound[:, None], ends, pair.rays[1])]), spreads=spreads)


def _homographies(pair: TrackPair, mount: Mount) -> Floats:
    """H = R2' (I - rho b n' / (n . d)) R1, from the first frame's rays to the second's.

    b is the baseline, d the first ray and rho its triangulated inverse range. n is the normal of the map there, or
    else d.
    """
    poses = Instants([pair.submap.path] * 2, pair.stamps).posed(mount)
    rays, later = pair.rays @ poses.rotations.transpose(0, 2, 1)
    baseline = poses.positions[1] - poses.positions[0]
    _, inverse_ranges = triangulate(rays, later, np.broadcast_to(baseline, rays.shape))
    inverse_ranges = np.clip(inverse_ranges, 1 / _RANGES[1], 1 / _RANGES[0])
    points = poses.positions[0] + rays / inverse_ranges[:, None]
    planes = planes_near([pair.submap.map], np.zeros(len(points), int), points, 0)
    on_map = planes.found & (np.abs(dot(planes.normals, rays)) > MIN_INCIDENCE_COSINE)
    normals = np.where(on_map[:, None], planes.normals, rays)
    slopes = normals * (inverse_ranges / dot(normals, rays))[:, None]
    return poses.rotations[1].T @ (np.eye(3) - baseline[:, None] * slopes[:, None]) @ poses.rotations[0]


def _right_inverse(matrices: Floats) -> Floats:
    transposed = matrices.transpose(0, 2, 1)
    return transposed @ np.linalg.inv(matrices @ transposed)
