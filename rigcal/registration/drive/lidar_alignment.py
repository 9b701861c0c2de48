"""A further LiDAR against the first one's map. The two need share no view at any one instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rigcal.arrays import Floats, cross, dot
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.factors import ROBUST_SCALE, Matches
from rigcal.registration.drive.fitting import Alignment, SensorPrior, fit_sensor
from rigcal.registration.drive.hand_eye import SharedMotion, chord_direction, search_poses
from rigcal.registration.drive.scan_errors import SCAN_ERRORS, by_map_errors
from rigcal.registration.drive.scan_matching import search_motion
from rigcal.registration.drive.sensor_state import READOUT_STEP, Instants, SensorState
from rigcal.registration.drive.submap import MAP_NOISE, USUAL_RANGE, Submap, planes_near

_POINTS_A_SCAN = 500
MAX_RANGE = 40.0
_GATES = np.radians([4, 3, 2, 1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0, 0])
# A point agrees with the map within this many metres of a plane, and a true alignment has this share of such points.
AGREEMENT = 0.08
MIN_SHARE = 0.3
# The ground agrees under many wrong poses, so this share of the agreeing points must hold the weakest direction.
MIN_DEGENERACY_EIGENVALUE = 0.01
_MOTIONS = 4
MIN_STEP = 0.2
_SEARCH_POINTS = 200


@dataclass(frozen=True, eq=False)
class LidarSample:
    """One scan, thinned: its points as measured, and their times."""

    submap: Submap
    stamp: float
    points: Floats
    times: Floats

    def some(self, count: int) -> np.ndarray:
        near = np.flatnonzero(np.linalg.norm(self.points, axis=1) < MAX_RANGE)
        return near[:: len(near) // count + 1]


@dataclass(frozen=True, eq=False)
class SurfaceTerm:
    """r = n . (world_from_sensor(t) p - q) / sigma, for a point p measured at t, and the map's plane through q."""

    sensor: SensorState
    instants: Instants
    stamps: Floats
    points: Floats
    centres: Floats
    weighted_normals: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        poses, normals = self.instants.posed(self.sensor.at(state)), self.weighted_normals
        frames, rows = np.arange(len(self.points)), np.zeros(len(self.points))
        arms = poses.to_world(self.points, frames, rows)
        residuals = dot(normals, arms + poses.positions - self.centres)[:, None]
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=ROBUST_SCALE)
        d_global = self.sensor.by_key(poses.jacobian(cross(arms, normals), normals, frames, rows))
        if SCAN_ERRORS in state.vectors:
            d_global[SCAN_ERRORS] = by_map_errors(-normals, arms + poses.positions, self.instants, frames)[:, None]
        return ResidualBlock(residuals, d_global, robust_scale=ROBUST_SCALE)


class SurfaceFactor:
    kind = "surfaces"
    correction_count = 0

    def __init__(self, samples: Sequence[LidarSample]) -> None:
        chosen = [(sample, sample.some(_POINTS_A_SCAN)) for sample in samples]
        self._maps = [sample.submap.map for sample in samples]
        self._scans = np.repeat(np.arange(len(samples)), [len(indices) for _, indices in chosen])
        self._points = np.vstack([sample.points[indices] for sample, indices in chosen])
        self._stamps = np.array([sample.stamp for sample in samples])[self._scans]
        paths = [samples[scan].submap.path for scan in self._scans.tolist()]
        self._instants = Instants(paths, np.concatenate([sample.times[indices] for sample, indices in chosen]))
        self.place_count = len(samples)
        # Of the last match.
        self.degeneracy_eigenvalue = 0.0

    def match(self, sensor: SensorState, corrections: Floats, gate: float) -> Matches:
        poses = self._instants.posed(sensor)
        in_world = np.einsum("nij,nj->ni", poses.rotations, self._points) + poses.positions
        planes = planes_near(self._maps, self._scans, in_world, gate)
        distances = np.abs(dot(planes.normals, in_world - planes.centres))
        weights = planes.found / planes.noise(MAP_NOISE + gate * USUAL_RANGE)
        weighted_normals = planes.normals * weights[:, None]
        term = SurfaceTerm(sensor, self._instants, self._stamps, self._points, planes.centres, weighted_normals)
        normals = planes.normals[planes.found & (distances < AGREEMENT)]
        self.degeneracy_eigenvalue = float(np.linalg.eigvalsh(normals.T @ normals)[0]) / max(len(normals), 1)
        error = 1e3 * float(np.median(distances[planes.found])) if planes.found.any() else np.nan
        return Matches([term], len(normals), len(distances), error, "mm")


def align_lidar(samples: Sequence[LidarSample], prior: SensorPrior, has_start: bool) -> Alignment | None:
    """From the start if that leads to a true alignment, else from the two LiDARs' motion."""
    if not samples:
        return None
    factor, prior = SurfaceFactor(samples), prior.holding(READOUT_STEP)
    tried = [_aligned(factor, prior, prior.mean)] if has_start else []
    if not tried or tried[0].doubt:
        starts = [replace(prior.mean, pose=pose) for pose in search_poses(_motions(samples))]
        tried += [_aligned(factor, prior.about(start), start) for start in starts]
    return max(tried, key=lambda alignment: (alignment.doubt is None, alignment.score), default=None)


def _aligned(factor: SurfaceFactor, prior: SensorPrior, start: SensorState) -> Alignment:
    fit = fit_sensor([factor], start, prior, _GATES, settle=True)
    share = fit.matches[factor.kind].share
    fits = share > MIN_SHARE and factor.degeneracy_eigenvalue > MIN_DEGENERACY_EIGENVALUE
    return Alignment(
        fit, prior, factor.place_count, None if fits else "its points do not lie on the first LiDAR's surfaces", share
    )


def _motions(samples: Sequence[LidarSample]) -> list[SharedMotion]:
    steps = [(first, second) for first, second in pairwise(samples) if first.submap is second.submap]
    motions = []
    for first, second in steps[len(steps) // (2 * _MOTIONS) :: len(steps) // _MOTIONS + 1]:
        start, end = first.submap.path.matrices(np.array([first.times.mean(), second.times.mean()]))
        step = np.linalg.inv(start) @ end
        if first.submap.map and np.linalg.norm(step[:3, 3]) > MIN_STEP:
            way = chord_direction(search_motion(first.points, second.points).map_from_scan)
            points = first.points[first.some(_SEARCH_POINTS)]
            motions.append(SharedMotion(first.submap.map, way, chord_direction(step), start, points))
    return motions
