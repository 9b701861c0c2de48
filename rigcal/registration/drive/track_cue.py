"""Tracks between two frames, against the LiDAR's motion and the surfaces of its map.

The epipolar residual is hand-eye calibration, track by track. The depth residual asks that what the camera
triangulates lies on what the LiDAR measured. The odometry errs alike for all tracks of a pair, so each pair has a small
correction to its second pose, which the solver eliminates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.geometry.voxels import voxel_keys
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.camera_evidence import CameraEvidence
from rigcal.registration.drive.cues import ROBUST_SCALE, Matched, TimedTerm, robust_sigma
from rigcal.registration.drive.path import Instants, Mount, SensorPoses, by_unknown, dot
from rigcal.registration.drive.submap import MAP_GATE, MAP_NOISE, USUAL_RANGE, planes_near

MAX_TRACKS_IN_ALL = 14_000
MIN_TRACK_NOISE_PX = 0.1
# A track agrees with the motion if it is this near its epipolar line.
AGREEMENT_PX = 1.0
# Tracks slip more along their way than across it, as the patch grows or shrinks.
_SLIP_ALONG = 2.0
# This share of a usual track's variance does not show in its window, as the lens's errors do not.
_SHARED_VARIANCE = 0.15
# Only tracks with this much parallax, in pixels, and within this range, in metres, are matched to the map.
MIN_PARALLAX_PX = 6.0
MAX_DEPTH = 45.0
# A plane that is seen edge on, or that passes this near the camera, in metres, gives no range.
MIN_INCIDENCE_COSINE = 0.05
MIN_PLANE_DISTANCE = 0.3
# The odometry's error between two frames is estimated from the corrections, but not below this. Radians and metres.
MIN_ODOMETRY_NOISE = np.repeat([np.radians(0.01), 0.004], 3)
_FIRST_ODOMETRY_NOISE = np.repeat([np.radians(0.05), 0.02], 3)
MAX_ODOMETRY_NOISE = np.repeat([np.radians(0.08), 0.03], 3)
# Reflections in the bonnet, flare and dirt stay in one part of the image. A cell of this angle whose tracks mostly
# miss by so many times the noise is left out, with the tracks in it that happen to fit.
_CELL_ANGLE = np.radians(6)
MAX_CELL_MISS = 3.0


@dataclass(frozen=True, eq=False)
class _Tracks:
    """``pairs`` ascends, and indexes the instants and the local poses."""

    first: Instants
    second: Instants
    pairs: Ints
    rays: Floats
    rows: Floats
    spreads: Floats

    def select(self, which: Ints) -> _Tracks:
        rays, rows = self.rays[:, which], self.rows[:, which]
        return replace(self, pairs=self.pairs[which], rays=rays, rows=rows, spreads=self.spreads[which])

    def relative_noise(self, tangents: Floats) -> Floats:
        """Each track's noise along a tangent in the second frame, over the median track's."""
        variances = np.einsum("ni,nij,nj->n", tangents, self.spreads, tangents)
        return np.sqrt(_SHARED_VARIANCE + (1 - _SHARED_VARIANCE) * variances / max(np.median(variances), 1e-30))

    def posed(self, state: State) -> tuple[SensorPoses, SensorPoses]:
        mount = Mount.of(state)
        second, corrections = self.second.posed(mount), state.local_poses
        rotations, positions = corrections[:, :3, :3] @ second.rotations, second.positions + corrections[:, :3, 3]
        return self.first.posed(mount), replace(second, rotations=rotations, positions=positions)


@dataclass(frozen=True, eq=False)
class TrackTerm:
    """r = w t . y / |y|, with y = d - rho (c2 - c1): where the second frame should see the first's ray d.

    c1 and c2 are the camera's centres, and t is a unit vector at right angles to the second frame's ray. For the
    epipolar residual t is normal to the epipolar plane, and the inverse range rho is the triangulated one. For the
    depth residual t lies in that plane, and rho = n . d / n . (q - c1), from the map's plane through q with normal n.
    """

    tracks: _Tracks
    tangents: Floats
    weights: Floats
    inverse_ranges: Floats | None = None
    planes: tuple[Floats, Floats] | None = None

    @property
    def stamps(self) -> Floats:
        return self.tracks.first.stamps[self.tracks.pairs]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        pairs, rows = self.tracks.pairs, self.tracks.rows
        first, second = self.tracks.posed(state)
        rays, origins = first.to_world(self.tracks.rays[0], pairs, rows[0]), first.origins(pairs, rows[0])
        baselines = second.origins(pairs, rows[1]) - origins
        tangents = second.to_world(self.tangents, pairs, rows[1]) * self.weights[:, None]
        if self.planes:
            centres, normals = self.planes
            slopes = normals / dot(normals, centres - origins)[:, None]
            inverse_ranges = dot(slopes, rays)[:, None]
        else:
            assert self.inverse_ranges is not None
            inverse_ranges = self.inverse_ranges[:, None]
        seen = rays - inverse_ranges * baselines
        lengths = np.sqrt(dot(seen, seen))[:, None]
        seen /= lengths
        residuals = dot(tangents, seen)[:, None]
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=ROBUST_SCALE)
        by_seen = (tangents - residuals * seen) / lengths
        by_ray = by_seen - dot(by_seen, baselines)[:, None] * slopes if self.planes else by_seen
        by_second = np.cross(tangents, seen), -inverse_ranges * by_seen
        jacobian = first.jacobian(np.cross(rays, by_ray), inverse_ranges * by_ray, pairs, rows[0])
        jacobian += second.jacobian(*by_second, pairs, rows[1])
        d_local = np.hstack(by_second)[:, None]
        return ResidualBlock(residuals, by_unknown(jacobian), pairs, d_local, robust_scale=ROBUST_SCALE)


@dataclass(frozen=True, eq=False)
class OdometryTerm:
    """r = (log R, t) / sigma, for each pair's correction (R, t)."""

    stamps: Floats
    sigmas: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        count = len(self.stamps)
        d_local = np.tile(np.diag(1 / self.sigmas), (count, 1, 1))
        residuals = _corrections(state) / self.sigmas
        return ResidualBlock(residuals, {}, np.arange(count), d_local)


def _corrections(state: State) -> Floats:
    return np.hstack([Rotation.from_matrix(state.local_poses[:, :3, :3]).as_rotvec(), state.local_poses[:, :3, 3]])


class TrackCue:
    name = "tracks"

    def __init__(self, evidence: CameraEvidence) -> None:
        pairs = evidence.pairs
        self.views, self._focal = len(pairs), evidence.focal
        self._maps = [pair.submap.map for pair in pairs]
        paths = [pair.submap.path for pair in pairs]
        tracks = _Tracks(
            Instants(paths, [pair.stamps[0] for pair in pairs]),
            Instants(paths, [pair.stamps[1] for pair in pairs]),
            np.repeat(np.arange(len(pairs)), [pair.rays.shape[1] for pair in pairs]),
            np.concatenate([pair.rays for pair in pairs], axis=1),
            np.concatenate([pair.rows for pair in pairs], axis=1),
            np.concatenate([pair.spreads for pair in pairs]),
        )
        count = len(tracks.pairs)
        self._tracks = tracks.select(np.linspace(0, count - 1, min(count, MAX_TRACKS_IN_ALL)).astype(int))
        # Of the last match: the shares of the tracks that lie on their epipolar lines, and on the map.
        self.epipolar_share = self.surface_share = 0.0

    def match(self, state: State, slack: float) -> Matched:
        # A third of the tracks is enough to get near.
        tracks = self._tracks.select(np.arange(0, len(self._tracks.pairs), 3)) if slack else self._tracks
        pairs, rows = tracks.pairs, tracks.rows
        first, second = tracks.posed(state)
        rays, origins = first.to_world(tracks.rays[0], pairs, rows[0]), first.origins(pairs, rows[0])
        later = second.to_world(tracks.rays[1], pairs, rows[1])
        baselines = second.origins(pairs, rows[1]) - origins
        along, inverse_ranges = triangulate(rays, later, baselines)
        across = np.cross(later, along)
        parallaxes = -dot(along, rays)
        inverse_ranges = np.clip(inverse_ranges, 0, 0.5)
        misses = dot(across, unit(rays - inverse_ranges[:, None] * baselines))
        noise = max(robust_sigma(misses), MIN_TRACK_NOISE_PX / self._focal)
        clear = _in_clear_cells(tracks.rays[0], misses, noise)
        noise = max(robust_sigma(misses[clear]), MIN_TRACK_NOISE_PX / self._focal)
        across, along = (second.to_sensor(tangents, pairs, rows[1]) for tangents in (across, along))
        epipolar = TrackTerm(tracks, across, clear / (noise * tracks.relative_noise(across)), inverse_ranges)

        usable = (parallaxes > MIN_PARALLAX_PX / self._focal) & (inverse_ranges > 1 / MAX_DEPTH)
        chosen = np.flatnonzero(usable & clear & (np.abs(misses) < 3 * noise))
        ranges = 1 / inverse_ranges[chosen]
        points = origins[chosen] + ranges[:, None] * rays[chosen]
        planes = planes_near(self._maps, pairs[chosen], points, slack)
        centres, normals = planes.centres, planes.normals
        heights = np.abs(dot(normals, centres - origins[chosen]))
        surface_noise = planes.noise(MAP_NOISE + slack * USUAL_RANGE)
        slips = _SLIP_ALONG * noise * tracks.relative_noise(along)[chosen]
        sigmas = np.hypot(slips, parallaxes[chosen] * surface_noise / np.maximum(heights, MIN_PLANE_DISTANCE))
        kept = (
            planes.found & (np.abs(dot(normals, rays[chosen])) > MIN_INCIDENCE_COSINE) & (heights > MIN_PLANE_DISTANCE)
        )
        on_map = chosen[kept]
        depth = TrackTerm(tracks.select(on_map), along[on_map], 1 / sigmas[kept], planes=(centres[kept], normals[kept]))

        agreeing = np.abs(misses) * self._focal < AGREEMENT_PX
        self.epipolar_share = float(agreeing[clear].mean())
        self.surface_share = float(np.sum(planes.distances < MAP_GATE / 2) / max(len(chosen), 1))
        terms: list[TimedTerm] = [epipolar, depth, OdometryTerm(tracks.first.stamps, _odometry_noise(state, slack))]
        return Matched(terms, int(agreeing.sum()), len(pairs), float(np.median(np.abs(misses))) * self._focal)


def triangulate(rays: Floats, later: Floats, baselines: Floats) -> tuple[Floats, Floats]:
    """Each track's direction along its epipolar line at the ``later`` ray, and its inverse range along the first."""
    along = unit(dot(baselines, later)[:, None] * later - baselines + 1e-12)
    return along, dot(along, rays) / np.minimum(dot(along, baselines), -1e-6)


def _in_clear_cells(rays: Floats, misses: Floats, noise: float) -> Bools:
    _, cell_of = np.unique(voxel_keys(rays, _CELL_ANGLE), return_inverse=True)
    wild = np.bincount(cell_of, np.abs(misses) > MAX_CELL_MISS * noise) / np.bincount(cell_of)
    return wild[cell_of] < 0.5


def median_correction(state: State) -> float:
    """The usual angle by which the tracks turn the odometry's second pose, in radians."""
    return float(np.median(np.linalg.norm(_corrections(state)[:, :3], axis=1)))


def _odometry_noise(state: State, slack: float) -> Floats:
    corrections = _corrections(state)
    if slack or not corrections.any():
        return _FIRST_ODOMETRY_NOISE
    # The fitted corrections are shrunk towards zero, so their spread understates the noise.
    spreads = [1.5 * robust_sigma(corrections[:, part]) for part in (slice(0, 3), slice(3, 6))]
    return np.clip(np.repeat(spreads, 3), MIN_ODOMETRY_NOISE, MAX_ODOMETRY_NOISE)
