"""A further LiDAR against the first one's map. The two need share no view at any one instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.cues import ROBUST_SCALE, Matched
from rigcal.registration.drive.fitting import Alignment, MountPrior, fit_mount, prior_about
from rigcal.registration.drive.hand_eye import SharedMotion, chord_direction, search_mounts
from rigcal.registration.drive.path import READOUT, Instants, Mount, by_unknown, dot
from rigcal.registration.drive.scan_matching import search_motion
from rigcal.registration.drive.submap import MAP_NOISE, USUAL_RANGE, Submap, planes_near

_POINTS_A_SCAN = 500
MAX_RANGE = 40.0
_SLACKS = np.radians([4, 3, 2, 1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0, 0])
# A point agrees with the map within this many metres of a plane, and a true alignment has this share of such points.
AGREEMENT = 0.08
MIN_SHARE = 0.3
# The ground agrees under many wrong mounts, so this share of the agreeing points must hold the weakest direction.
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

    instants: Instants
    stamps: Floats
    points: Floats
    centres: Floats
    weighted_normals: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        poses, frames, rows = (
            self.instants.posed(Mount.of(state)),
            np.arange(len(self.points)),
            np.zeros(len(self.points)),
        )
        arms = poses.to_world(self.points, frames, rows)
        residuals = dot(self.weighted_normals, arms + poses.positions - self.centres)[:, None]
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=ROBUST_SCALE)
        jacobian = poses.jacobian(np.cross(arms, self.weighted_normals), self.weighted_normals, frames, rows)
        return ResidualBlock(residuals, by_unknown(jacobian), robust_scale=ROBUST_SCALE)


class SurfaceCue:
    name = "surfaces"
    views = 0

    def __init__(self, samples: Sequence[LidarSample]) -> None:
        chosen = [(sample, sample.some(_POINTS_A_SCAN)) for sample in samples]
        self._maps = [sample.submap.map for sample in samples]
        self._scans = np.repeat(np.arange(len(samples)), [len(own) for _, own in chosen])
        self._points = np.vstack([sample.points[own] for sample, own in chosen])
        self._stamps = np.array([sample.stamp for sample in samples])[self._scans]
        paths = [samples[scan].submap.path for scan in self._scans.tolist()]
        self._instants = Instants(paths, np.concatenate([sample.times[own] for sample, own in chosen]).tolist())
        # Of the last match.
        self.degeneracy_eigenvalue = 0.0

    def match(self, state: State, slack: float) -> Matched:
        poses = self._instants.posed(Mount.of(state))
        in_world = np.einsum("nij,nj->ni", poses.rotations, self._points) + poses.positions
        planes = planes_near(self._maps, self._scans, in_world, slack)
        misses = np.abs(dot(planes.normals, in_world - planes.centres))
        weights = planes.found / planes.noise(MAP_NOISE + slack * USUAL_RANGE)
        term = SurfaceTerm(
            self._instants, self._stamps, self._points, planes.centres, planes.normals * weights[:, None]
        )
        normals = planes.normals[planes.found & (misses < AGREEMENT)]
        self.degeneracy_eigenvalue = float(np.linalg.eigvalsh(normals.T @ normals)[0]) / max(len(normals), 1)
        error = 1e3 * float(np.median(misses[planes.found])) if planes.found.any() else np.nan
        return Matched([term], len(normals), len(misses), error, "mm")


def align_lidar(samples: Sequence[LidarSample], start: Mount | None, sigmas: Floats) -> Alignment | None:
    """From the start if that leads to a true alignment, else from the two LiDARs' motion."""
    if not samples:
        return None
    cue = SurfaceCue(samples)
    tried = [_aligned(cue, MountPrior(start, sigmas), start)] if start else []
    if not tried or tried[0].doubt:
        tried += [_aligned(cue, prior_about(near, start, sigmas), near) for near in search_mounts(_motions(samples))]
    return max(tried, key=lambda alignment: (alignment.doubt is None, alignment.score), default=None)


def _aligned(cue: SurfaceCue, prior: MountPrior, near: Mount) -> Alignment:
    prior = prior.holding(READOUT)
    fit = fit_mount([cue], near, prior, _SLACKS, settle=True)
    share = fit.matched[cue.name].share
    fits = share > MIN_SHARE and cue.degeneracy_eigenvalue > MIN_DEGENERACY_EIGENVALUE
    return Alignment(fit, prior, None if fits else "its points do not lie on the first LiDAR's surfaces", share)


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
