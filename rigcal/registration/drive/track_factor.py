"""Tracks between two frames, against the LiDAR's motion and the surfaces of its map.

The epipolar residual is hand-eye calibration, track by track. The depth residual asks that what the camera
triangulates lies on what the LiDAR measured. The odometry errs alike for all tracks of a pair, so each pair has a small
correction to its second pose, which the solver eliminates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, cross, dot, robust_sigma, unit
from rigcal.geometry.voxels import voxel_numbers
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.glass_modes import glass_modes
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import ROBUST_SCALE, Matches, TimedTerm
from rigcal.registration.drive.scan_errors import SCAN_ERRORS, by_map_errors
from rigcal.registration.drive.sensor_state import Instants, SensorPoses, SensorState, correction_steps
from rigcal.registration.drive.submap import MAP_GATE, MAP_NOISE, USUAL_RANGE, planes_near
from rigcal.registration.problem.unknowns import glass_jacobian, lens_jacobian, lens_of, right_inverse

MAX_TRACKS_IN_ALL = 14_000
# So many are enough to get near.
_COARSE_TRACKS = 2500
MIN_TRACK_NOISE_PX = 0.1
# A track agrees with the motion if it is this near its epipolar line.
AGREEMENT_PX = 1.0
# Only one within so many times the noise of that line is matched to the map.
_INLIER_SIGMAS = 3.0
# Tracks slip more along their way than across it, as the patch grows or shrinks.
_SLIP_ALONG = 2.0
# This share of a usual track's variance does not show in its window, as the lens's errors do not.
_SHARED_VARIANCE = 0.15
# Only tracks with this much parallax, in pixels, and within this range, in metres, are matched to the map.
MIN_PARALLAX_PX = 6.0
MAX_DEPTH = 45.0
# A track is taken to lie within these ranges, in metres.
TRACK_RANGES = (2.0, 1000.0)
# A track that misses by more is lost, and has a constant residual. Beside the camera a lens's polynomial overflows.
MAX_MISS_ANGLE = np.radians(20)
# A plane that is seen edge on, or that passes this near the camera, in metres, gives no range.
MIN_INCIDENCE_COSINE = 0.05
MIN_PLANE_DISTANCE = 0.3
_UPRIGHT_SINE = 0.7
# The odometry's error between two frames is estimated from the corrections, but not below this. Radians and metres.
MIN_ODOMETRY_NOISE = np.repeat([np.radians(0.01), 0.004], 3)
_FIRST_ODOMETRY_NOISE = np.repeat([np.radians(0.05), 0.02], 3)
MAX_ODOMETRY_NOISE = np.repeat([np.radians(0.08), 0.03], 3)
# The fitted corrections are shrunk towards zero, so their spread understates the noise by about this factor.
_SHRINKAGE = 1.5
# Reflections in the bonnet, flare and dirt stay in one part of the image. A cell of this angle whose tracks mostly
# miss by so many times the noise is left out, with the tracks in it that happen to fit.
_CELL_ANGLE = np.radians(6)
MAX_CELL_RESIDUAL = 3.0


@dataclass(frozen=True, eq=False)
class _Tracks:
    """``pairs`` ascends, and indexes the instants. ``rays`` are those of the ``pixels`` through ``camera``."""

    first: Instants
    second: Instants
    pairs: Ints
    camera: Camera
    pixels: Floats
    rays: Floats
    rows: Floats
    covariances: Floats

    def select(self, which: Ints) -> _Tracks:
        pixels, rays, rows = (both.take(which, axis=1) for both in (self.pixels, self.rays, self.rows))
        covariances = self.covariances.take(which, axis=0)
        return replace(self, pairs=self.pairs[which], pixels=pixels, rays=rays, rows=rows, covariances=covariances)

    def spread(self, most: int) -> _Tracks:
        count = len(self.pairs)
        return self.select(np.linspace(0, count - 1, min(count, most)).astype(int))

    def through(self, camera: Camera) -> _Tracks:
        """A pixel that this lens has no ray for keeps the old one, and ends as an outlier."""
        if camera is self.camera:
            return self
        rays = camera.unproject(self.pixels)
        return replace(self, camera=camera, rays=np.where(np.isfinite(rays), rays, self.rays))

    def relative_noise(self, directions: Floats) -> Floats:
        """Each track's noise along a direction in the second image, over the median track's."""
        variances = np.einsum("ni,nij,nj->n", directions, self.covariances, directions)
        return np.sqrt(_SHARED_VARIANCE + (1 - _SHARED_VARIANCE) * variances / max(np.median(variances), 1e-30))

    def posed(self, sensor: SensorState, corrections: Floats) -> tuple[SensorPoses, SensorPoses]:
        return self.first.posed(sensor), self.second.posed(sensor).corrected(corrections)


class _FirstRays(NamedTuple):
    """Where the lens alone sees the tracks' starts, and the Jacobians there: (N, 3, 2) and (N, 2, K)."""

    lens_pixels: Floats
    ray_by_pixel: Floats
    pixel_by_lens: Floats


@dataclass(eq=False)
class TrackTerm:
    """r = w . (project(R2' (d / rho - (c2 - c1))) - u): where the second frame should see the first's ray d.

    c1 and c2 are the camera's centres, R2 its second attitude, u the track's end and w a direction in the image over
    the noise. For the epipolar residual w is normal to the epipolar curve, and the inverse range rho is
    triangulated. For the depth residual w lies along it, and rho = n . d / n . (q - c1), from the map's plane through q
    with normal n.

    ``slots`` says which of the state's corrections each pair has, and ``slot_stamps`` when each of those is.
    """

    sensor: SensorState
    tracks: _Tracks
    slots: Ints
    slot_stamps: Floats
    directions: Floats
    inverse_ranges: Floats | None = None
    planes: tuple[Floats, Floats] | None = None

    @property
    def stamps(self) -> Floats:
        return self.slot_stamps[self.slots[self.tracks.pairs]]

    def with_slots(self, slots: Ints, stamps: Floats) -> TrackTerm:
        return replace(self, slots=slots, slot_stamps=stamps)

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        sensor, pairs, rows = self.sensor.at(state), self.tracks.pairs, self.tracks.rows
        first, second = self.tracks.posed(sensor, state.local_poses[self.slots])
        rays, origins = first.to_world(self._first_rays(state), pairs, rows[0]), first.origins(pairs, rows[0])
        baselines = second.origins(pairs, rows[1]) - origins
        if self.planes:
            centres, normals = self.planes
            plane_vectors = normals / dot(normals, centres - origins)[:, None]
            inverse_ranges = dot(plane_vectors, rays)[:, None]
        else:
            assert self.inverse_ranges is not None
            inverse_ranges = self.inverse_ranges[:, None]
        # The direction is smooth through infinity, and only glass cares for the range that it is then given.
        directions = rays - inverse_ranges * baselines
        ranges = 1 / np.maximum(inverse_ranges, 1 / TRACK_RANGES[1])
        points = second.to_sensor(directions, pairs, rows[1]) * ranges
        is_lost = dot(unit(points), self.tracks.rays[1]) < np.cos(MAX_MISS_ANGLE)
        points = np.where(is_lost[:, None], USUAL_RANGE * self.tracks.rays[1], points)
        whitening = self.directions * ~is_lost[:, None]
        if not jacobians:
            residuals = self._residuals(sensor.optics.project_unchecked(points), is_lost)
            return ResidualBlock(residuals, robust_scale=ROBUST_SCALE)

        pixels, d_points, _ = sensor.optics.linearize(points, parameters=False)
        residuals = self._residuals(pixels, is_lost)
        by_point = np.einsum("nd,ndi->ni", whitening, d_points)
        by_direction = second.to_world(by_point * ranges, pairs, rows[1])
        by_inverse_range = -dot(by_direction, baselines)[:, None]
        by_ray = by_direction + by_inverse_range * plane_vectors if self.planes else by_direction
        by_second_rotation, by_second_position = cross(by_direction, directions), -inverse_ranges * by_direction
        jacobian = first.jacobian(cross(rays, by_ray), inverse_ranges * by_ray, pairs, rows[0])
        jacobian += second.jacobian(by_second_rotation, by_second_position, pairs, rows[1])
        d_global = sensor.by_key(jacobian)
        if sensor.lens_key in state.vectors or sensor.glass_key in state.vectors:
            # Optics that move the image one way move the ray of the track's first pixel the other way.
            by_first_pixel = -np.einsum("ni,nid->nd", first.to_sensor(by_ray, pairs, rows[0]), self._first.ray_by_pixel)
        if sensor.lens_key in state.vectors:
            by_lens = np.einsum("nd,ndk->nk", whitening, lens_jacobian(sensor.optics, points))
            by_lens += np.einsum("nd,ndk->nk", by_first_pixel, self._first.pixel_by_lens)
            d_global[sensor.lens_key] = by_lens[:, None]
        if sensor.glass_key in state.vectors:
            by_glass = glass_jacobian(sensor.optics, points, whitening)
            by_glass += glass_modes(sensor.optics.image_size).jacobian(self._first.lens_pixels, by_first_pixel)
            d_global[sensor.glass_key] = by_glass[:, None]
        if self.planes and SCAN_ERRORS in state.vectors:
            by_centre = -by_inverse_range * inverse_ranges * plane_vectors
            d_global[SCAN_ERRORS] = by_map_errors(by_centre, centres, self.tracks.first, pairs)[:, None]
        by_swing = cross(second.lever_arms.take(pairs, axis=0), by_second_position)
        d_local = np.hstack([by_second_rotation + by_swing, by_second_position])[:, None]
        return ResidualBlock(residuals, d_global, self.slots[pairs], d_local, robust_scale=ROBUST_SCALE)

    def _residuals(self, pixels: Floats, is_lost: Bools) -> Floats:
        lost = np.linalg.norm(self.directions, axis=1) * MAX_MISS_ANGLE * self.tracks.camera.fx
        return np.where(is_lost, lost, dot(self.directions, pixels - self.tracks.pixels[1]))[:, None]

    def _first_rays(self, state: State) -> Floats:
        """Unprojection is iterative, so within a round it follows the optics to first order."""
        sensor, displacements = self.sensor, list[Floats]()
        if (lens := state.vectors.get(sensor.lens_key)) is not None:
            displacements.append(self._first.pixel_by_lens @ (lens - lens_of(self.tracks.camera).parameters))
        if (glass := state.vectors.get(sensor.glass_key)) is not None:
            step = glass if sensor.glass is None else glass - sensor.glass
            displacements.append(glass_modes(sensor.optics.image_size).field(step)(self._first.lens_pixels))
        if not displacements:
            return self.tracks.rays[0]
        return self.tracks.rays[0] - np.einsum("nid,nd->ni", self._first.ray_by_pixel, np.sum(displacements, axis=0))

    @cached_property
    def _first(self) -> _FirstRays:
        camera, points = self.tracks.camera, USUAL_RANGE * self.tracks.rays[0]
        ray_by_pixel = right_inverse(USUAL_RANGE * camera.linearize(points, parameters=False).d_points)
        return _FirstRays(lens_of(camera).project_unchecked(points), ray_by_pixel, lens_jacobian(camera, points))


@dataclass(frozen=True, eq=False)
class OdometryTerm:
    """r = (log R, t) / sigma, for each correction (R, t). ``spans`` holds the times of the two scans of each."""

    stamps: Floats
    spans: Floats
    sigmas: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        count = len(self.stamps)
        d_local = np.tile(np.diag(1 / self.sigmas), (count, 1, 1))
        return ResidualBlock(correction_steps(state.local_poses) / self.sigmas, {}, np.arange(count), d_local)


class TrackFactor:
    kind = "tracks"

    def __init__(self, seen: CameraObservations) -> None:
        pairs = seen.pairs
        self.correction_count, self._scale = len(pairs), seen.scale
        self._maps = [pair.submap.map for pair in pairs]
        paths = [pair.submap.path for pair in pairs]
        self._spans = np.array([pair.span for pair in pairs])
        pixels = seen.unshrunk(np.concatenate([pair.pixels for pair in pairs], axis=1))
        tracks = _Tracks(
            Instants(paths, [pair.stamps[0] for pair in pairs]),
            Instants(paths, [pair.stamps[1] for pair in pairs]),
            np.repeat(np.arange(len(pairs)), [pair.pixels.shape[1] for pair in pairs]),
            seen.camera,
            pixels,
            np.concatenate([pair.rays for pair in pairs], axis=1),
            seen.rows(pixels),
            np.concatenate([pair.covariances for pair in pairs]),
        )
        self._all, self._coarse = tracks.spread(MAX_TRACKS_IN_ALL), tracks.spread(_COARSE_TRACKS)
        # Of the last match: the shares of the tracks that lie on their epipolar lines, and on the map.
        self.epipolar_share = self.surface_share = 0.0
        # The share of all tracks that lie on upright surfaces. The road fits any focal length from some height.
        self.upright_share = 0.0

    def match(self, sensor: SensorState, corrections: Floats, gate: float) -> Matches:
        tracks = (self._coarse if gate else self._all).through(sensor.optics)
        pairs, rows = tracks.pairs, tracks.rows
        slots, stamps = np.arange(self.correction_count), tracks.first.stamps
        first, second = tracks.posed(sensor, corrections)
        rays, origins = first.to_world(tracks.rays[0], pairs, rows[0]), first.origins(pairs, rows[0])
        later = second.to_world(tracks.rays[1], pairs, rows[1])
        tangents, inverse_ranges = triangulate(rays, later, second.origins(pairs, rows[1]) - origins)
        inverse_ranges = np.clip(inverse_ranges, 0, 1 / TRACK_RANGES[0])

        pixel_by_ray = USUAL_RANGE * lens_of(sensor.optics).linearize(USUAL_RANGE * tracks.rays[1], False).d_points
        flows = np.einsum("ndi,ni->nd", pixel_by_ray, second.to_sensor(tangents, pairs, rows[1]))
        parallaxes = -dot(tangents, rays) * np.sqrt(dot(flows, flows))
        along = np.nan_to_num(unit(flows))
        across = along[:, ::-1] * (1, -1)
        unweighted = TrackTerm(sensor, tracks, slots, stamps, across, inverse_ranges)
        errors = np.abs(unweighted.evaluate(sensor.as_state(corrections), False).residuals[:, 0])
        clear = _in_clear_cells(tracks.rays[0], errors, self._noise(errors))
        noise = self._noise(errors[clear])
        weights = clear / (noise * tracks.relative_noise(across))
        epipolar = replace(unweighted, directions=across * weights[:, None])

        usable = (parallaxes * self._scale > MIN_PARALLAX_PX) & (inverse_ranges > 1 / MAX_DEPTH)
        chosen = np.flatnonzero(usable & clear & (errors < _INLIER_SIGMAS * noise))
        points = origins[chosen] + rays[chosen] / inverse_ranges[chosen, None]
        planes = planes_near(self._maps, pairs[chosen], points, gate)
        heights = np.abs(dot(planes.normals, planes.centres - origins[chosen]))
        surface_noise = planes.noise(MAP_NOISE + gate * USUAL_RANGE)
        slips = _SLIP_ALONG * noise * tracks.relative_noise(along)[chosen]
        sigmas = np.hypot(slips, parallaxes[chosen] * surface_noise / np.maximum(heights, MIN_PLANE_DISTANCE))
        is_faced = np.abs(dot(planes.normals, rays[chosen])) > MIN_INCIDENCE_COSINE
        kept = planes.found & is_faced & (heights > MIN_PLANE_DISTANCE)
        on_map, surfaces = chosen[kept], (planes.centres[kept], planes.normals[kept])
        directions = along[on_map] / sigmas[kept, None]
        depth = TrackTerm(sensor, tracks.select(on_map), slots, stamps, directions, planes=surfaces)

        agreeing = errors * self._scale < AGREEMENT_PX
        self.epipolar_share = float(agreeing[clear].sum() / max(clear.sum(), 1))
        is_mapped = planes.distances < MAP_GATE / 2
        self.surface_share = float(is_mapped.sum() / max(len(chosen), 1))
        self.upright_share = float(np.sum(is_mapped & (np.abs(planes.normals[:, 2]) < _UPRIGHT_SINE)) / len(pairs))
        odometry = OdometryTerm(stamps, self._spans, _odometry_noise(corrections, gate))
        terms: list[TimedTerm] = [epipolar, depth, odometry]
        return Matches(terms, int(agreeing.sum()), len(pairs), float(np.median(errors)))

    def _noise(self, errors: Floats) -> float:
        return float(np.fmax(robust_sigma(errors), MIN_TRACK_NOISE_PX / self._scale))


def triangulate(rays: Floats, later: Floats, baselines: Floats) -> tuple[Floats, Floats]:
    """Each track's direction along its epipolar line at the ``later`` ray, and its inverse range along the first."""
    along = unit(dot(baselines, later)[:, None] * later - baselines + 1e-12)
    return along, dot(along, rays) / np.minimum(dot(along, baselines), -1e-6)


def _in_clear_cells(rays: Floats, errors: Floats, noise: float) -> Bools:
    cell_of = voxel_numbers(rays, _CELL_ANGLE)
    wild = np.bincount(cell_of, errors > MAX_CELL_RESIDUAL * noise) / np.bincount(cell_of)
    return wild[cell_of] < 0.5


def median_correction(corrections: Floats) -> float:
    """The usual angle by which the tracks turn the odometry's second pose, in radians."""
    return float(np.median(np.linalg.norm(correction_steps(corrections)[:, :3], axis=1)))


def _odometry_noise(corrections: Floats, gate: float) -> Floats:
    steps = correction_steps(corrections)
    if gate or not steps.any():
        return _FIRST_ODOMETRY_NOISE
    spreads = [_SHRINKAGE * robust_sigma(part) for part in (steps[:, :3], steps[:, 3:])]
    return np.clip(np.repeat(spreads, 3), MIN_ODOMETRY_NOISE, MAX_ODOMETRY_NOISE)
