"""Where a LiDAR's rays meet the boards, and the chain rule from there to the poses. Every LiDAR term builds on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, cross
from rigcal.geometry.transform import pose_jacobian, rotation_adjoint
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.views import LinkedView, ScanSighting
from rigcal.targets.board import Board

# The cosine of incidence is kept above this, so that a ray along the board cannot blow up a residual.
MIN_COSINE = 0.05
SCAN_ERROR_SIZE = 6


@dataclass(frozen=True, eq=False)
class ScanGroup:
    """One LiDAR's sightings of one board. Each scan's own error sits in ``columns`` of its view's local parameters.

    For a moving board, ``clock`` names the camera that timed it, and ``motions`` holds each view's velocity and
    acceleration in the root's frame.
    """

    lidar: str
    board: Board
    views: Ints
    sightings: Sequence[ScanSighting]
    columns: Ints
    clock: str | None
    motions: Floats

    @cached_property
    def spin_axes(self) -> Floats:
        return np.array([sighting.found.spin_axis for sighting in self.sightings])

    def travel(self, state: State) -> tuple[Floats, Floats]:
        """Each board's step from its image to its scan, and its velocity by then."""
        assert self.clock is not None
        seconds = np.array([[sighting.found.lag] for sighting in self.sightings]) - state.vectors["time", self.clock]
        velocities, accelerations = self.motions[:, 0], self.motions[:, 1]
        return (velocities + accelerations * seconds / 2) * seconds, velocities + accelerations * seconds

    def poses(self, state: State) -> tuple[Floats, Floats]:
        """Rotation and origin of each board as this LiDAR met it."""
        rotations, origins = state.local_poses[self.views, :3, :3], state.local_poses[self.views, :3, 3]
        if self.clock is not None:
            steps = self.travel(state)[0]
            rotations, origins = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ rotations, origins + steps[:, 3:]
        return rotations, origins

    def scan_errors(self, state: State) -> Floats:
        """(views, 6), laid out as a step of the board."""
        if state.local_parameters is None:
            return np.zeros((len(self.views), SCAN_ERROR_SIZE))
        return state.local_parameters[self.views[:, None], self.columns]


def scan_groups(model: RigModel, views: Sequence[LinkedView]) -> list[ScanGroup]:
    members = defaultdict(list)
    for index, view in enumerate(views):
        for slot, lidar in enumerate(view.scans):
            members[lidar, view.board, slot, view.motion.camera if view.motion else None].append(index)
    groups = []
    for (lidar, board, slot, clock), indices in members.items():
        motions = np.array([(m.velocity, m.acceleration) for index in indices if (m := views[index].motion)])
        if clock is not None:
            motions = motions @ rotation_adjoint(model.poses[clock].rotation.T)
        sightings = [views[index].scans[lidar] for index in indices]
        columns = SCAN_ERROR_SIZE * slot + np.arange(SCAN_ERROR_SIZE)
        groups.append(ScanGroup(lidar, model.boards[board], np.array(indices), sightings, columns, clock, motions))
    return groups


class RayResiduals(NamedTuple):
    """One residual a ray, in metres, and its Jacobians.

    ``d_ray`` is by a displacement of the ray in the board's frame, and ``d_scan_error`` by its scan's own error.
    """

    residuals: Floats
    d_ray: Floats
    d_global: dict[Key, Any]
    d_scan_error: Floats


class RayHits:
    """Where rays meet the plane of their view's board, in the board's frame. ``owners`` indexes the group's views."""

    def __init__(self, group: ScanGroup, state: State, owners: Ints, rays: Floats) -> None:
        self._group, self._state, self._owners = group, state, owners
        self._lidar = state.poses["pose", group.lidar]
        self._rotations, self._origins = (part.take(owners, axis=0) for part in group.poses(state))
        start = np.einsum("nij,ni->nj", self._rotations, self._lidar.translation - self._origins)
        self.rays = self.to_board_axes(rays)
        self.cosines = np.maximum(self.rays[:, 2], MIN_COSINE)
        self.ranges = -start[:, 2] / self.cosines
        self.scan_errors = group.scan_errors(state)[owners]
        self.points = start + self.ranges[:, None] * self.rays

    @property
    def places(self) -> Floats:
        """x and y of each hit, with its scan's own error within the plane taken out."""
        return self.points[:, :2] - self.scan_errors[:, 3:5] - self.scan_errors[:, 2:3] * self._d_roll

    @property
    def _d_roll(self) -> Floats:
        return self.points[:, 1::-1] * (-1, 1)

    def in_plane_jacobians(self, directions: Floats) -> tuple[Floats, Floats]:
        """``d_ray`` and ``d_scan_error`` of the places, measured along these (N, 2) directions."""
        d_ray = np.column_stack([directions, -(directions * self.rays[:, :2]).sum(axis=1) / self.cosines])
        d_scan_error = np.zeros((len(directions), SCAN_ERROR_SIZE))
        d_scan_error[:, 2], d_scan_error[:, 3:5] = -(directions * self._d_roll).sum(axis=1), -directions
        return d_ray, d_scan_error

    def along_scan_line(self, d_ray: Floats) -> Floats:
        """Each residual's change as its hit moves along its scan line, square to the ray. Zero with no lines."""
        axes = self.to_board_axes(self._group.spin_axes[self._owners])
        return np.einsum("ni,ni->n", cross(axes, self.rays), d_ray)

    def to_board_axes(self, vectors: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self._rotations, vectors @ self._lidar.rotation.T)

    def block(self, measured: RayResiduals, sigmas: Floats, robust_scale: float | None) -> ResidualBlock:
        group, state, d_global = self._group, self._state, dict(measured.d_global)
        views = group.views[self._owners]
        d_hit = np.einsum("nij,nj->ni", self._rotations, measured.d_ray)[:, None]
        hits = np.einsum("nij,nj->ni", self._rotations, self.points) + self._origins
        d_global["pose", group.lidar] = pose_jacobian(d_hit, hits - self._lidar.translation)[:, 0]
        d_local = -pose_jacobian(d_hit, hits - state.local_poses[views, :3, 3])[:, 0]
        columns = np.arange(6)
        if group.clock is not None:
            velocities = group.travel(state)[1][self._owners]
            d_global["time", group.clock] = -(d_local * velocities).sum(axis=1, keepdims=True)
        if state.local_parameters is not None:
            d_local = np.hstack([d_local, measured.d_scan_error])
            columns = np.concatenate([columns, 6 + group.columns])
        whiten = 1 / sigmas[:, None, None]
        whitened = {key: d[:, None] * whiten for key, d in d_global.items()}
        residuals = (measured.residuals / sigmas)[:, None]
        return ResidualBlock(residuals, whitened, views, d_local[:, None] * whiten, columns, robust_scale)


def owners_of(parts: Sequence[Floats]) -> Ints:
    """For the rows of all parts stacked, the index of the part that each came from."""
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])
