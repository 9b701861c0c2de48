"""The returns through and around a rectangle, laid out on the plane that most of them lie on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, cross, unit
from rigcal.geometry.planes import ransac_plane
from rigcal.geometry.transform import Transform
from rigcal.optim.shape_fits import fit_plane_to_ranges
from rigcal.targets.in_scans.sweep import RangeScan, ScanLines, find_scan_lines

MIN_POINTS = 12
# How far along the ray the board may be from where it is expected.
_GATE = 0.15
# Black and white squares differ in range by up to this, however quiet the LiDAR.
MIN_TOLERANCE = 0.025
_GREATEST_SIGMA = 0.06
# The cosine between the plane that is found and the one expected.
MIN_ALIGNMENT = np.cos(np.radians(30))
# A return is on the plane within this many sigmas. The plane is fitted to this share of the window's sides.
_TOLERANCE_SIGMAS = 3.5
_CORE = 0.9
# A plane that is seen at less than this cosine is edge on.
MIN_FACING = 0.05


@dataclass(frozen=True, eq=False)
class PlaneWindow:
    """``xy`` is where each ray meets the plane, which takes range noise out; ``depth`` is how far past it it returns.

    The columns of ``axes`` are x, y and the normal, which points away from the LiDAR.
    """

    sweep: RangeScan
    indices: Ints
    axes: Floats
    origin: Floats
    half: Floats
    xy: Floats
    depth: Floats
    sigma: float

    @property
    def tolerance(self) -> float:
        return max(_TOLERANCE_SIGMAS * self.sigma, MIN_TOLERANCE)

    @cached_property
    def on_plane(self) -> Bools:
        return np.abs(self.depth) <= self.tolerance

    @cached_property
    def behind(self) -> Bools:
        return self.depth > self.tolerance

    @cached_property
    def lines(self) -> ScanLines | None:
        return find_scan_lines(self.sweep, self.indices, self.on_plane)

    def meet(self, rays: Floats) -> Floats:
        """Where rays meet the plane, in its own coordinates."""
        return _meet(rays, self.axes, self.origin)[0]

    def rays_to(self, xy: Floats) -> Floats:
        return unit(self.origin + xy @ self.axes[:, :2].T)


def open_window(sweep: RangeScan, lidar_from_rectangle: Transform, half: Floats, border: float) -> PlaneWindow | None:
    """The plane is fitted in the rectangle; the window reaches ``border`` further. None if nothing flat is there."""
    axes, origin = lidar_from_rectangle.rotation, lidar_from_rectangle.translation
    distance, radius = math.hypot(*origin), math.hypot(*(half + border))
    if abs(axes[:, 2] @ origin) < MIN_FACING * distance or not distance:
        return None
    cosine = math.sqrt(1 - (radius / distance) ** 2) if radius < distance else -1
    indices = np.flatnonzero(sweep.rays @ origin > distance * cosine)
    rays, ranges = sweep.rays.take(indices, axis=0), sweep.ranges[indices]
    xy, expected = _meet(rays, axes, origin)
    in_core = np.flatnonzero(_within(xy, _CORE * half) & (np.abs(ranges - expected) < _GATE))
    if len(in_core) < MIN_POINTS:
        return None
    core = rays.take(in_core, axis=0), ranges[in_core]
    plane, sigma = fit_plane_to_ranges(ransac_plane(*core), *core)
    normal = unit(plane)
    if sigma > _GREATEST_SIGMA or not abs(normal @ axes[:, 2]) > MIN_ALIGNMENT:
        return None

    x_axis = unit(axes[:, 0] - (axes[:, 0] @ normal) * normal)
    axes, origin = np.array([x_axis, cross(normal, x_axis), normal]).T, origin / (plane @ origin)
    xy, expected = _meet(rays, axes, origin)
    inside = _within(xy, half + border)
    window = PlaneWindow(
        sweep,
        indices[inside],
        axes,
        origin,
        half + border,
        xy.compress(inside, axis=0),
        (ranges - expected)[inside],
        sigma,
    )
    return window if np.count_nonzero(window.on_plane) >= MIN_POINTS else None


def _meet(rays: Floats, axes: Floats, origin: Floats) -> tuple[Floats, Floats]:
    # Coordinates lie in rows here, as numpy is slow along an axis of two.
    turned, start = axes.T @ rays.T, origin @ axes
    ranges = 1 / np.maximum(turned[2] / start[2], 1e-9)
    return (turned[:2] * ranges - start[:2, None]).T, ranges


def _within(xy: Floats, half: Floats) -> Bools:
    return (np.abs(xy[:, 0]) < half[0]) & (np.abs(xy[:, 1]) < half[1])
