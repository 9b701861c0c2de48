"""What a LiDAR measures of a board: ranges to its plane, and the rays that graze its edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, unit
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.reprojection import flex_basis
from rigcal.registration.rig.model import BEAM_WIDTH_BIAS, CENTRE, MARGIN_SLOPE, RANGE_OFFSET, SIZE, SKEW, LidarNoise
from rigcal.registration.rig.views import ScanSighting
from rigcal.targets.board import Board

_GRAZING = 0.05


@dataclass(frozen=True, eq=False)
class ScanGroup:
    """One LiDAR's sightings of one board. Each view's shared error sits in ``columns`` of its extras.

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
        rotations, origins = state.local_poses[self.views, :3, :3], state.local_poses[self.views, :3, 3]
        if self.clock is not None:
            steps = self.travel(state)[0]
            rotations, origins = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ rotations, origins + steps[:, 3:]
        return rotations, origins

    def shared_errors(self, state: State) -> Floats:
        """(views, 6), laid out as a step of the board."""
        return (
            np.zeros((len(self.views), 6))
            if state.local_parameters is None
            else state.local_parameters[np.ix_(self.views, self.columns)]
        )


class _Fit(NamedTuple):
    """``gradient`` is each residual's change as its ray is displaced, in the board's frame."""

    residuals: Floats
    gradient: Floats
    d_global: dict[Key, Any]
    d_errors: Floats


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
        self.errors = group.shared_errors(state)[owners]
        self.points = start + self.ranges[:, None] * self.rays

    def turn(self, vectors: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self._rotations, vectors @ self._lidar.rotation.T)

    def rows(self, fit: _Fit, sigmas: Floats, scale: float | None) -> ResidualBlock:
        group, state, shared = self._group, self._state, dict(fit.d_global)
        views = group.views[self._owners]
        push = np.einsum("nij,nj->ni", self._rotations, fit.gradient)
        hits = np.einsum("nij,nj->ni", self._rotations, self.points) + self._origins
        shared["pose", group.lidar] = np.hstack([np.cross(hits - self._lidar.translation, push), push])
        d_local = -np.hstack([np.cross(hits - state.local_poses[views, :3, 3], push), push])
        columns = np.arange(6)
        if group.clock is not None:
            shared["time", group.clock] = -(d_local * group.travel(state)[1][self._owners]).sum(axis=1, keepdims=True)
        if state.local_parameters is not None:
            d_local = np.hstack([d_local, fit.d_errors])
            columns = np.concatenate([columns, 6 + group.columns])
        whiten = 1 / sigmas[:, None, None]
        d_global = {key: d[:, None] * whiten for key, d in shared.items()}
        return ResidualBlock(
            (fit.residuals / sigmas)[:, None], d_global, views, d_local[:, None] * whiten, columns, scale
        )


def _owners(parts: Sequence[Floats]) -> Ints:
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])


class PlaneTerm:
    """Measured range less the range to the board's plane."""

    def __init__(self, group: ScanGroup) -> None:
        tripods, sigmas = zip(*(sighting.tripod for sighting in group.sightings), strict=True)
        points = np.concatenate(tripods)
        self.group, self.owners, self.sigmas = group, _owners(tripods), np.repeat(sigmas, 3)
        self._rays, self._ranges = unit(points), np.linalg.norm(points, axis=1)

    def distances(self, state: State) -> Floats:
        """How far behind the board each point lies, in metres."""
        hits, fit = self._measure(state)
        return fit.residuals * hits.cosines

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, fit = self._measure(state)
        return hits.rows(fit, self.sigmas, None) if jacobians else ResidualBlock((fit.residuals / self.sigmas)[:, None])

    def _measure(self, state: State) -> tuple[_Hits, _Fit]:
        lidar, board = self.group.lidar, self.group.board
        hits = _Hits(self.group, state, self.owners, self._rays)
        shared: dict[Key, Any] = {
            ("lidar", lidar): np.outer(np.ones(len(self._rays)), -np.eye(3)[RANGE_OFFSET]),
            ("scale", board.name): -self._ranges[:, None],
        }
        if ("flex", board.name) in state.vectors:
            shared["flex", board.name] = -flex_basis(board, hits.points[:, :2]) / hits.cosines[:, None]
        linear = sum(d @ state.vectors[key] for key, d in shared.items() if key in state.vectors)
        d_errors = np.zeros((len(self._rays), 6))
        d_errors[:, :2], d_errors[:, 5] = hits.points[:, 1::-1] * (-1, 1) / hits.cosines[:, None], -1
        residuals = self._ranges - hits.ranges + linear + (d_errors * hits.errors).sum(axis=1)
        return hits, _Fit(residuals, np.outer(1 / hits.cosines, (0, 0, 1)), shared, d_errors)


class EdgeTerm:
    """How far outside the board's outline, or inside a hole, each grazing ray lands, less the beam's margin."""

    robust_scale = 3.0

    def __init__(self, group: ScanGroup, noise: LidarNoise, state: State) -> None:
        rays = [sighting.found.edge_rays[sighting.edges] for sighting in group.sightings]
        steps = np.concatenate([sighting.found.edge_steps[sighting.edges] for sighting in group.sightings])
        self.group, self.owners, self._rays = group, _owners(rays), np.concatenate(rays)
        self._on_rim = np.concatenate([one.found.edge_holes[one.edges] >= 0 for one in group.sightings])
        hits, fit = self._measure(state)
        # The true crossing lies anywhere within one firing step.
        self.step_variances = (hits.ranges * (fit.gradient * hits.turn(steps)).sum(axis=1)) ** 2 / 12
        self.sigmas = np.sqrt(self.step_variances + noise.edge**2)

    def distances(self, state: State) -> Floats:
        return self._measure(state)[1].residuals

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, fit = self._measure(state)
        if not jacobians:
            return ResidualBlock((fit.residuals / self.sigmas)[:, None], robust_scale=self.robust_scale)
        return hits.rows(fit, self.sigmas, self.robust_scale)

    def _measure(self, state: State) -> tuple[_Hits, _Fit]:
        lidar, board, rim = self.group.lidar, self.group.board, self._on_rim
        hits = _Hits(self.group, state, self.owners, self._rays)
        spun = hits.points[:, 1::-1] * (-1, 1)
        points = hits.points[:, :2] - hits.errors[:, 3:5] - hits.errors[:, 2:3] * spun
        outside, normals, d_outline = _outside_outline(points, state.vectors["outline", board.name])
        if rim.any():
            outside[rim], normals[rim] = _inside_holes(points[rim], board.holes)
            d_outline[rim] = 0
        d_errors = np.zeros((len(points), 6))
        d_errors[:, 2], d_errors[:, 3:5] = -(normals * spun).sum(axis=1), -normals
        d_lidar = np.zeros((len(outside), 3))
        d_lidar[:, BEAM_WIDTH_BIAS], d_lidar[:, MARGIN_SLOPE] = -1, -hits.ranges
        gradient = np.column_stack([normals, -(normals * hits.rays[:, :2]).sum(axis=1) / hits.cosines])
        shared = {("lidar", lidar): d_lidar, ("outline", board.name): d_outline}
        return hits, _Fit(outside + d_lidar @ state.vectors["lidar", lidar], gradient, shared, d_errors)


@dataclass(frozen=True, eq=False)
class SharedErrorTerm:
    """Holds the error that each view's points share near zero."""

    group: ScanGroup
    noise: LidarNoise

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        views, columns = self.group.views, self.group.columns
        d_local = np.broadcast_to(np.diag(1 / self.noise.per_view), (len(views), 6, 6))
        return ResidualBlock(
            self.group.shared_errors(state) / self.noise.per_view, {}, views, d_local, 6 + columns, 7.0
        )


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
