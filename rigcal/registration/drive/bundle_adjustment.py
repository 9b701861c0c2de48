"""LiDAR bundle adjustment: some seconds of poses at once, so that the surfaces of its map are as thin as can be.

Odometry registers each scan on the last few, which a sparse LiDAR's rings barely cover, and deskews it by a velocity
that is half a sweep old. Here each scan is deskewed along the path and meets all others, earlier and later.

As in BALM (Liu and Zhang, RA-L 2021), each flat voxel has a plane (c, n), and a point p in it has the residual
r = n . (p - c). A step (w, v) of its scan's pose, about the LiDAR's position o, adds n . (w x (p - o) + v). The planes'
offsets and tilts are eliminated by the Schur complement.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.deskew import deskew
from rigcal.geometry.planes import principal_axes_by_group
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import pose_jacobian
from rigcal.geometry.voxels import one_per_voxel, voxel_numbers
from rigcal.optim.losses import geman_mcclure_weight
from rigcal.registration.drive.odometry import MAX_GAP, OdometryPose, ThinnedScan, as_trajectory
from rigcal.registration.drive.path import SmoothPath
from rigcal.registration.drive.scan_matching import transformed

# So many scans are adjusted at once. A window's ends are its weakest part, so the next one starts this many scans
# before the seam, and it runs on this many past it. Fewer than the least give no surfaces.
_WINDOW = 64
_LEAD_IN = 10
_LEAD_OUT = 4
MIN_SCANS = 6
# The loss's scale in each round, in metres. A voxel is flat if its points spread by less than that about their plane.
_ROBUST_SCALES = (0.06, 0.04, 0.03, 0.03)
_PLANE_VOXEL = 1.2
_POINT_VOXEL = 0.4
MAX_POINTS_A_SCAN = 2500
MIN_PLANE_POINTS = 8
# Points along one scan line fit any plane through it. This is the least spread across, in metres.
MIN_PLANE_WIDTH = 0.12
# As strong as one point at a usual range, so it only holds what no surface does, and the world's frame.
_DAMPING = np.repeat([15.0**2, 1.0], 3)


def bundle_adjusted(poses: Iterable[OdometryPose]) -> Iterator[OdometryPose]:
    """The odometry's poses again, a window at a time. No window spans a place where the odometry lost its way."""
    window, done, correction = list[OdometryPose](), 0, np.eye(4)
    for pose in poses:
        is_break = bool(window) and (not pose.tracked or pose.time - window[-1].time > MAX_GAP)
        if is_break or len(window) == _WINDOW:
            seam = len(window) if is_break else _WINDOW - _LEAD_OUT
            adjusted = _adjusted_window(window, done, correction)
            yield from adjusted[: seam - done]
            correction = adjusted[seam - done - 1].world_from_lidar @ np.linalg.inv(window[seam - 1].world_from_lidar)
            done = 0 if is_break else _LEAD_IN
            window = window[seam - done :]
        window.append(pose)
    yield from _adjusted_window(window, done, correction)


def _adjusted_window(window: Sequence[OdometryPose], done: int, correction: Floats) -> list[OdometryPose]:
    """The poses past the first ``done``. The last of those, or else the first, moves by ``correction`` and no more."""
    if len(window) < MIN_SCANS:
        return [
            replace(
                pose, world_from_lidar=correction @ pose.world_from_lidar, points=transformed(correction, pose.points)
            )
            for pose in window
        ]
    times, anchor = [pose.time for pose in window], max(done - 1, 0)
    start = as_trajectory(times, [pose.world_from_lidar for pose in window])
    matrices = _adjusted_path(start, [pose.scan for pose in window]).matrices(np.array(times))
    matrices = correction @ window[anchor].world_from_lidar @ np.linalg.inv(matrices[anchor]) @ matrices
    path = SmoothPath(as_trajectory(times, list(matrices)))
    adjusted = []
    for pose, matrix in zip(window[done:], matrices[done:], strict=True):
        points = deskew(pose.scan.points, pose.time + pose.scan.delays, path.matrices)
        adjusted.append(replace(pose, world_from_lidar=matrix, points=points))
    return adjusted


def _adjusted_path(trajectory: Trajectory, scans: Sequence[ThinnedScan]) -> Trajectory:
    """``trajectory`` has one pose for each scan."""
    chosen = [_sample(scan.points) for scan in scans]
    measured = np.vstack([scan.points[picks] for scan, picks in zip(scans, chosen, strict=True)])
    times = np.concatenate([scan.time + scan.delays[picks] for scan, picks in zip(scans, chosen, strict=True)])
    scan_of = np.repeat(np.arange(len(scans)), [len(picks) for picks in chosen])
    for number, scale in enumerate(_ROBUST_SCALES):
        points = SmoothPath(trajectory).placed(measured, times)
        # The grid shifts from round to round, so that no surface is always cut in two.
        grid_offset = _PLANE_VOXEL * number / len(_ROBUST_SCALES)
        surfaces = _Surfaces.of(points, voxel_numbers(points + grid_offset, _PLANE_VOXEL), scale)
        steps = _steps(surfaces, points[surfaces.members], scan_of[surfaces.members], trajectory.positions)
        rotations = Rotation.from_rotvec(steps[:, :3]) * Rotation.from_quat(trajectory.quaternions_xyzw)
        trajectory = Trajectory(trajectory.times, trajectory.positions + steps[:, 3:], rotations.as_quat())
    return trajectory


def _sample(points: Floats) -> Ints:
    spread = one_per_voxel(points, _POINT_VOXEL)
    return spread[:: len(spread) // MAX_POINTS_A_SCAN + 1]


@dataclass(frozen=True, eq=False)
class _Surfaces:
    """The points that lie in flat voxels. ``local`` is each one's place in its plane's axes, the normal first."""

    members: Ints
    plane_of: Ints
    normals: Floats
    local: Floats
    weights: Floats

    @classmethod
    def of(cls, points: Floats, voxel_of: Ints, scale: float) -> _Surfaces:
        members, voxel_of = _in_voxels(np.bincount(voxel_of) >= MIN_PLANE_POINTS, voxel_of)
        centres, spreads, axes = principal_axes_by_group(points.take(members, axis=0), voxel_of)
        is_flat = (spreads[:, 0] < scale) & (spreads[:, 1] > MIN_PLANE_WIDTH)
        on_planes, plane_of = _in_voxels(is_flat, voxel_of)
        members, centres, axes = members[on_planes], centres[is_flat][plane_of], axes[is_flat][plane_of]
        local = np.einsum("ni,nij->nj", points.take(members, axis=0) - centres, axes)
        return cls(members, plane_of, axes[..., 0], local, geman_mcclure_weight(local[:, 0] ** 2, scale))


def _in_voxels(chosen: Bools, voxel_of: Ints) -> tuple[Ints, Ints]:
    """The points that lie in the chosen voxels, and each one's voxel as numbered among those."""
    members = np.flatnonzero(chosen[voxel_of])
    return members, (np.cumsum(chosen) - 1)[voxel_of[members]]


def _steps(surfaces: _Surfaces, points: Floats, scan_of: Ints, origins: Floats) -> Floats:
    """One Gauss-Newton step (w, v) for each scan."""
    if not len(points):
        return np.zeros((len(origins), 6))
    roots = np.sqrt(surfaces.weights)[:, None]
    residuals = roots[:, 0] * surfaces.local[:, 0]
    by_step = pose_jacobian(surfaces.normals[:, None], points - origins[scan_of])[:, 0]
    by_poses = _block_rows(roots * by_step, scan_of, len(origins))
    by_plane = roots * np.column_stack([np.ones(len(points)), surfaces.local[:, 1:]])
    by_planes = _block_rows(by_plane, surfaces.plane_of, surfaces.plane_of.max() + 1)

    # With each plane's block L L', the Schur complement takes (L^-1 B)' (L^-1 B), which is half the work of B' D^-1 B.
    whitening = (by_planes.T @ by_planes).tobsr((3, 3))
    whitening.data = np.linalg.inv(np.linalg.cholesky(whitening.data))
    coupling = (whitening @ (by_planes.T @ by_poses)).toarray()
    information = (by_poses.T @ by_poses).toarray() - coupling.T @ coupling
    gradient = by_poses.T @ residuals - coupling.T @ (whitening @ (by_planes.T @ residuals))
    return -np.linalg.solve(information + np.diag(np.tile(_DAMPING, len(origins))), gradient).reshape(-1, 6)


def _block_rows(rows: Floats, block_of: Ints, blocks: int) -> sparse.csr_array:
    """A Jacobian in which each row has one block of columns."""
    count, width = rows.shape
    columns = width * block_of[:, None] + np.arange(width)
    return sparse.csr_array((rows.ravel(), columns.ravel(), width * np.arange(count + 1)), (count, width * blocks))
