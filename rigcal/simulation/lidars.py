"""LiDARs, spinning and solid-state, with the errors of real ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.simulation.motion import Drive
from rigcal.simulation.scene import Scene

SCAN_PERIOD = 0.1


@dataclass(frozen=True, eq=False)
class Firings:
    """Where each pulse is said to go, where it goes, what its range reads too much, and its share of the period."""

    reported: Floats
    actual: Floats
    range_errors: Floats | float
    phases: Floats
    rings: Ints | None


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedLidar(ABC):
    """``noise`` lies along the ray. ``beam_spread`` is half the beam's angle: 1.5 mrad adds 4.5 mm to a side at 3 m."""

    noise: float = 0.012
    range_offset: float = 0
    beam_spread: float = 0.0015
    max_range: float = 100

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
        hits = scene.cast(origins, directions, self.beam_spread)
        returned = hits.distances < self.max_range
        ranges = np.where(returned, hits.distances, 0) + self.noise * rng.standard_normal(len(times))
        points = firings.reported * (ranges + self.range_offset + firings.range_errors)[:, None]
        intensity = np.round(scene.colours(origins, directions, hits, lit=False) @ np.full(3, 100 / 3, np.float32))
        scan = Scan(np.ascontiguousarray(points), firings.rings, intensity, times)
        return scan if returned.all() else scan.select(returned)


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
        turn = (np.arange(self.steps) + rng.random()) / self.steps
        azimuths = np.pi * (1 - 2 * turn[:, None])
        reported = _directions(azimuths, self.elevations)
        rings = np.tile(np.arange(beams, dtype=np.uint16), self.steps) if self.has_rings else None
        if self.beam_errors is None:
            return Firings(reported, reported, 0, np.repeat(turn, beams), rings)
        elevation_errors, azimuth_errors, range_errors = self.beam_errors.T
        actual = _directions(azimuths - azimuth_errors, self.elevations - elevation_errors)
        return Firings(reported, actual, np.tile(range_errors, self.steps), np.repeat(turn, beams), rings)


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
        return Firings(directions, directions, 0, pulse / self.pulses, None)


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
