"""LiDARs, spinning and solid-state, with the errors of real ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.simulation.motion import Drive
from rigcal.simulation.scene import Hits, Scene
from rigcal.simulation.shapes import Rectangle

SCAN_PERIOD = 0.1
# Spots that fill a unit disc evenly, on a sunflower's spiral.
_SPOTS = np.sqrt((np.arange(9) + 0.5) / 9) * np.exp(2.4j * np.arange(9))
_FOOTPRINT = np.column_stack([(_SPOTS - _SPOTS.mean()).real, (_SPOTS - _SPOTS.mean()).imag])
_SPECKLE = 0.08


@dataclass(frozen=True, eq=False)
class Firings:
    """Where each pulse is said to go, where it goes, what its range reads too much, and its share of the period."""

    reported: Floats
    actual: Floats
    range_errors: Floats | float
    phases: Floats
    beams: Ints
    has_rings: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedLidar(ABC):
    """``noise`` lies along the ray. ``beam_spread`` is half the beam's angle: 1.5 mrad adds 4.5 mm to a side at 3 m.

    Black reads longer than white by ``dark_bias``, and a surface darker than ``least_reflectance`` returns nothing.
    A panel's edges come ``edge_lag`` radians further along the scan line. White gives ``intensity_scale``;
    zero means that the scan has no intensity. Each beam's gain is off by about ``gain_spread``.
    """

    noise: float = 0.012
    range_offset: float = 0
    beam_spread: float = 0.0015
    max_range: float = 100
    dark_bias: float = 0
    least_reflectance: float = 0
    edge_lag: float = 0
    intensity_scale: float = 100
    gain_spread: float = 0.2

    @abstractmethod
    def covers(self, points: Floats) -> Bools:
        """Whether points in the LiDAR's frame lie in its field of view."""

    @abstractmethod
    def fire(self, rng: np.random.Generator) -> Firings: ...

    def scan(
        self,
        scene: Scene,
        vehicle_from_lidar: Transform,
        rng: np.random.Generator,
        *,
        start_time: float = 0,
        drive: Drive | None = None,
    ) -> Scan:
        """One sweep. With no ``drive`` the vehicle stands at the world's origin."""
        firings = self.fire(rng)
        times = start_time + SCAN_PERIOD * firings.phases
        origins = vehicle_from_lidar.translation
        directions: Floats = (vehicle_from_lidar.rotation.astype(np.float32) @ firings.actual.T).T
        if drive:
            origins, directions = drive.to_world(origins, times), drive.turned(directions, times)
        axis = vehicle_from_lidar.rotation[:, 2]
        ranges, intensity = self.measure(scene, origins, directions, axis, firings.beams, rng)
        returned = np.isfinite(ranges)
        ranges = np.where(returned, ranges + firings.range_errors, 0)
        rings = firings.beams if firings.has_rings else None
        scan = Scan(np.ascontiguousarray(firings.reported * ranges[:, None]), rings, intensity, times)
        return scan if returned.all() else scan.select(returned)

    def measure(
        self, scene: Scene, origins: Floats, directions: Floats, axis: Floats, beams: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats | None]:
        """The range along each of the world's rays, infinite for no return, and the intensities."""
        hits = self._cast(scene, origins, directions, axis)
        reflectances = self._reflectances(scene, origins, directions, hits)
        returned = (hits.distances < self.max_range) & (reflectances >= self.least_reflectance)
        ranges = np.where(returned, hits.distances, np.inf) + self.noise * rng.standard_normal(len(beams))
        ranges += self.range_offset + self.dark_bias * (1 - reflectances)
        return ranges, self._intensities(reflectances, beams) if self.intensity_scale else None

    def _cast(self, scene: Scene, origins: Floats, directions: Floats, axis: Floats) -> Hits:
        if not self.edge_lag:
            return scene.cast(origins, directions, self.beam_spread)
        # What a ray hits is decided by a ray a little further on; how far away that is, by the ray itself.
        lagged = scene.cast(origins, directions + self.edge_lag * np.cross(axis, directions), self.beam_spread)
        wide = scene.cast(origins, directions, self.beam_spread + 2 * abs(self.edge_lag))
        return Hits(np.where(wide.shapes == lagged.shapes, wide.distances, lagged.distances), lagged.shapes)

    def _reflectances(self, scene: Scene, origins: Floats, directions: Floats, hits: Hits) -> Floats:
        """On a printed panel, the mean over the beam's footprint."""
        reflectances = scene.colours(origins, directions, hits, lit=False).mean(axis=1)
        panels = [
            index for index, shape in enumerate(scene.shapes) if isinstance(shape, Rectangle) and callable(shape.paint)
        ]
        rays = np.flatnonzero(np.isin(hits.shapes, panels))
        if len(rays) and self.beam_spread:
            across = unit(np.cross(directions[rays], (0.01, 0.02, 1)))
            offsets = self.beam_spread * np.einsum(
                "kd,dni->kni", _FOOTPRINT, [across, np.cross(directions[rays], across)]
            )
            starts, ray_hits = (
                origins if origins.ndim == 1 else origins[rays],
                Hits(hits.distances[rays], hits.shapes[rays]),
            )
            spots = [scene.colours(starts, directions[rays] + offset, ray_hits, lit=False) for offset in offsets]
            reflectances[rays] = np.mean(spots, axis=(0, 2))
        return reflectances

    def _intensities(self, reflectances: Floats, beams: Ints) -> Floats:
        """In a hundred steps. The gains belong to the LiDAR, so they are the same in every scan."""
        gains = np.exp(self.gain_spread * np.random.default_rng(0).standard_normal(beams.max() + 1))
        speckle = 1 + _SPECKLE * np.random.default_rng(int(1e3 * reflectances.sum())).standard_normal(len(beams))
        return (np.round(100 * reflectances * gains[beams] * speckle) * self.intensity_scale / 100).astype(np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinningLidar(SimulatedLidar):
    """It turns clockwise from behind, in ``steps`` firings of every beam.

    ``beam_errors`` has a row for each beam: what its elevation, azimuth and range read too much.
    """

    elevations: Floats
    steps: int = 1800
    beam_errors: Floats | None = None
    has_rings: bool = True

    def covers(self, points: Floats) -> Bools:
        elevation = np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
        return (elevation >= self.elevations.min()) & (elevation <= self.elevations.max())

    def fire(self, rng: np.random.Generator) -> Firings:
        beams = len(self.elevations)
        phase = (np.arange(self.steps) + rng.random()) / self.steps
        azimuths = np.pi * (1 - 2 * phase[:, None])
        reported = _directions(azimuths, self.elevations)
        rings = np.tile(np.arange(beams, dtype=np.uint16), self.steps)
        if self.beam_errors is None:
            return Firings(reported, reported, 0, np.repeat(phase, beams), rings, self.has_rings)
        elevation_errors, azimuth_errors, range_errors = self.beam_errors.T
        actual = _directions(azimuths - azimuth_errors, self.elevations - elevation_errors)
        return Firings(
            reported, actual, np.tile(range_errors, self.steps), np.repeat(phase, beams), rings, self.has_rings
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SolidStateLidar(SimulatedLidar):
    """Two prisms draw a rosette that never repeats, in a cone about x. It has no rings."""

    half_angle: float = np.radians(35)
    pulses: int = 60_000

    def covers(self, points: Floats) -> Bools:
        return np.arctan2(np.hypot(points[:, 1], points[:, 2]), points[:, 0]) <= self.half_angle

    def fire(self, rng: np.random.Generator) -> Firings:
        pulse = np.arange(self.pulses)
        first, second = (np.exp(1j * (rate * pulse + rng.uniform(0, 2 * np.pi))) for rate in (0.007639, -0.004884))
        spot = np.tan(self.half_angle) * (first + second) / 2
        directions = np.column_stack([np.ones(self.pulses), spot.real, spot.imag]) / np.hypot(1, np.abs(spot))[:, None]
        return Firings(directions, directions, 0, pulse / self.pulses, np.zeros(self.pulses, np.uint16), False)


def spinning_lidar(beams: int = 16, **options: Any) -> SpinningLidar:
    """A LiDAR of 16, 32, 64 or 128 beams, laid out like a common one. ``options`` are SpinningLidar's fields."""
    even = np.linspace(-1, 1, beams)
    elevations_deg, steps = {
        16: (15 * even, 1800),
        # Dense at the horizon and sparse at the rims.
        32: (-1 + 6 * even + np.where(even < 0, 18, 10) * even**3, 1800),
        64: (-5 + 20 * even, 2048),
        128: (-5 + 20 * even, 1875),
    }[beams]
    return SpinningLidar(**{"elevations": np.radians(elevations_deg), "steps": steps, **options})


def _directions(azimuths: Floats, elevations: Floats) -> Floats:
    level = np.cos(elevations)
    rows = np.broadcast_arrays(np.cos(azimuths) * level, np.sin(azimuths) * level, np.sin(elevations))
    return np.array(rows, np.float32).reshape(3, -1).T
