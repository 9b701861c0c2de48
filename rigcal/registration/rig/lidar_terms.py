"""What a LiDAR measures of a board: ranges to its plane, and the rays that graze its edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, unit
from rigcal.registration.corner_term import flex_basis
from rigcal.registration.least_squares import State
from rigcal.registration.normal_equations import Key, Rows
from rigcal.registration.rig.model import CENTRE, MARGIN, MARGIN_SLOPE, RANGE_OFFSET, SIZE, SKEW, LidarNoise
from rigcal.registration.rig.views import ScanSighting
from rigcal.targets.board import Board

_GRAZING = 0.05


@dataclass(frozen=True, eq=False)
class ScanGroup:
    """One LiDAR's sightings of one board. Each view's own step of the board sits in ``columns`` of its extras.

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

    def travel(self, state: State) -> tuple[Floats, Floats]:
        """Each board's step from its image to its scan, and its velocity by then."""
        assert self.clock is not None
        seconds = np.array([[sighting.found.lag] for sighting in self.sightings]) - state.vectors["time", self.clock]
        velocities, accelerations = self.motions[:, 0], self.motions[:, 1]
        return (velocities + accelerations * seconds / 2) * seconds, velocities + accelerations * seconds

    def poses(self, state: State) -> tuple[Floats, Floats]:
        """Rotation and origin of each board as this LiDAR met it."""
        rotations, origins = state.boards[self.views, :3, :3], state.boards[self.views, :3, 3]
        if self.clock is not None:
            steps = self.travel(state)[0]
            rotations, origins = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ rotations, origins + steps[:, 3:]
        if state.extras is not None:
            steps = state.extras[np.ix_(self.views, self.columns)]
            origins = origins + np.einsum("nij,nj->ni", rotations, steps[:, 3:])
            rotations = rotations @ Rotation.from_rotvec(steps[:, :3]).as_matrix()
        return rotations, origins


class _Hits:
    """Where rays meet the plane of their view's board, in the board's frame."""

    def __init__(self, group: ScanGroup, state: State, owners: Ints, rays: Floats) -> None:
        self._group, self._state, self._owners = group, state, owners
        self._lidar = state.poses["pose", group.lidar]
        self._rotations, self._origins = (part[owners] for part in group.poses(state))
        start = np.einsum("nij,ni->nj", self._rotations, self._lidar.translation - self._origins)
        self.rays = self.turn(rays)
        self.cosines = np.maximum(self.rays[:, 2], _GRAZING)
        self.ranges = -start[:, 2] / self.cosines
        self.points = start + self.ranges[:, None] * self.rays

    def turn(self, vectors: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self._rotations, vectors @ self._lidar.rotation.T)

    def rows(self, residuals: Floats, gradient: Floats, shared: dict[Key, Any], sigmas: Floats, scale: float) -> Rows:
        """``gradient`` is each residual's change as its ray is displaced, in the board's frame."""
        group, state = self._group, self._state
        views = group.views[self._owners]
        push = np.einsum("nij,nj->ni", self._rotations, gradient)
        hits = np.einsum("nij,nj->ni", self._rotations, self.points) + self._origins
        shared["pose", group.lidar] = np.hstack([np.cross(hits - self._lidar.translation, push), push])
        d_view = -np.hstack([np.cross(hits - state.boards[views, :3, 3], push), push])
        columns = np.arange(6)
        if group.clock is not None:
            shared["time", group.clock] = -(d_view * group.travel(state)[1][self._owners]).sum(axis=1, keepdims=True)
        if state.extras is not None:
            d_view = np.hstack([d_view, -np.cross(self.points, gradient), -gradient])
            columns = np.concatenate([columns, 6 + group.columns])
        whiten = 1 / sigmas[:, None, None]
        d_shared = {key: d[:, None] * whiten for key, d in shared.items()}
        return Rows((residuals / sigmas)[:, None], d_shared, views, d_view[:, None] * whiten, columns, scale)


def _owners(parts: Sequence[Floats]) -> Ints:
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])


class PlaneTerm:
    """Measured range less the range to the board's plane."""

    robust_scale = 5.0

    def __init__(self, group: ScanGroup, noise: LidarNoise) -> None:
        patches = [sighting.patches for sighting in group.sightings]
        points = np.concatenate([patch.points for patch in patches])
        self.group, self.owners = group, _owners([patch.points for patch in patches])
        self.sigmas = noise.patch_factor * np.concatenate([patch.sigmas for patch in patches])
        self._rays, self._ranges = unit(points), np.linalg.norm(points, axis=1)

    def distances(self, state: State) -> Floats:
        """How far behind the board each patch lies, in metres."""
        hits, residuals, _ = self._measure(state)
        return residuals * hits.cosines

    def evaluate(self, state: State, jacobians: bool) -> Rows:
        hits, residuals, shared = self._measure(state)
        if not jacobians:
            return Rows((residuals / self.sigmas)[:, None], robust_scale=self.robust_scale)
        return hits.rows(residuals, np.outer(1 / hits.cosines, (0, 0, 1)), shared, self.sigmas, self.robust_scale)

    def _measure(self, state: State) -> tuple[_Hits, Floats, dict[Key, Any]]:
        lidar, board = self.group.lidar, self.group.board
        hits = _Hits(self.group, state, self.owners, self._rays)
        shared: dict[Key, Any] = {
            ("lidar", lidar): np.outer(np.ones(len(self._rays)), -np.eye(3)[RANGE_OFFSET]),
            ("scale", board.name): -self._ranges[:, None],
        }
        if ("flex", board.name) in state.vectors:
            shared["flex", board.name] = -flex_basis(board, hits.points[:, :2]) / hits.cosines[:, None]
        linear = sum(d @ state.vectors[key] for key, d in shared.items() if key in state.vectors)
        return hits, self._ranges - hits.ranges + linear, shared


class EdgeTerm:
    """How far outside the board's outline, or inside a hole, each grazing ray lands, less the beam's margin."""

    robust_scale = 3.0

    def __init__(self, group: ScanGroup, noise: LidarNoise, state: State) -> None:
        rays = [sighting.found.edge_rays[sighting.edges] for sighting in group.sightings]
        steps = np.concatenate([sighting.found.edge_steps[sighting.edges] for sighting in group.sightings])
        self.group, self.owners, self._rays = group, _owners(rays), np.concatenate(rays)
        self._on_rim = np.concatenate([one.found.edge_holes[one.edges] >= 0 for one in group.sightings])
        hits, _, gradient, _ = self._measure(state)
        # The true crossing lies anywhere within one firing step.
        self.step_variances = (hits.ranges * (gradient * hits.turn(steps)).sum(axis=1)) ** 2 / 12
        self.sigmas = np.sqrt(self.step_variances + noise.edge**2)

    def distances(self, state: State) -> Floats:
        return self._measure(state)[1]

    def evaluate(self, state: State, jacobians: bool) -> Rows:
        hits, residuals, gradient, shared = self._measure(state)
        if not jacobians:
            return Rows((residuals / self.sigmas)[:, None], robust_scale=self.robust_scale)
        return hits.rows(residuals, gradient, shared, self.sigmas, self.robust_scale)

    def _measure(self, state: State) -> tuple[_Hits, Floats, Floats, dict[Key, Any]]:
        lidar, board, rim = self.group.lidar, self.group.board, self._on_rim
        hits = _Hits(self.group, state, self.owners, self._rays)
        outside, normals, d_outline = _outside_outline(hits.points[:, :2], state.vectors["outline", board.name])
        if rim.any():
            outside[rim], normals[rim] = _inside_holes(hits.points[rim, :2], board.holes)
            d_outline[rim] = 0
        d_lidar = np.zeros((len(outside), 3))
        d_lidar[:, MARGIN], d_lidar[:, MARGIN_SLOPE] = -1, -hits.ranges
        gradient = np.column_stack([normals, -(normals * hits.rays[:, :2]).sum(axis=1) / hits.cosines])
        shared = {("lidar", lidar): d_lidar, ("outline", board.name): d_outline}
        return hits, outside + d_lidar @ state.vectors["lidar", lidar], gradient, shared


@dataclass(frozen=True, eq=False)
class SharedErrorTerm:
    """Holds the step that each view's points share near zero."""

    group: ScanGroup
    noise: LidarNoise

    def evaluate(self, state: State, jacobians: bool) -> Rows:
        assert state.extras is not None
        views, columns = self.group.views, self.group.columns
        d_view = np.broadcast_to(np.diag(1 / self.noise.per_view), (len(views), 6, 6))
        return Rows(state.extras[np.ix_(views, columns)] / self.noise.per_view, {}, views, d_view, 6 + columns, 7.0)


def _outside_outline(points: Floats, outline: Floats) -> tuple[Floats, Floats, Floats]:
    """Distance past the nearest side, that side's outward normal, and the distance's Jacobian over the outline."""
    cos, sin = np.cos(outline[SKEW]), np.sin(outline[SKEW])
    axes, arms = np.array([[cos, sin], [-sin, cos]]), points - outline[CENTRE]
    along = arms @ axes.T
    past = np.abs(along) - outline[SIZE] / 2
    side, each = past.argmax(axis=1), np.arange(len(points))
    normals = axes[side] * np.where(along[each, side] < 0, -1, 1)[:, None]
    jacobian = np.zeros((len(points), 5))
    jacobian[:, CENTRE] = -normals
    jacobian[:, SKEW] = normals[:, 0] * arms[:, 1] - normals[:, 1] * arms[:, 0]
    jacobian[each, SIZE.start + side] = -0.5
    return past[each, side], normals, jacobian


def _inside_holes(points: Floats, holes: Floats) -> tuple[Floats, Floats]:
    towards = holes[:, :2] - points[:, None]
    inside = holes[:, 2] - np.linalg.norm(towards, axis=2)
    nearest = np.arange(len(points)), np.abs(inside).argmin(axis=1)
    return inside[nearest], np.nan_to_num(unit(towards[nearest]))
