"""A drive through town: a street that bends round corners, traffic, and a car that brakes, sways and pitches."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.simulation.motion import Drive
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Ground, Shape
from rigcal.simulation.streets import car, road_paint, street

# Metres: the street's run before the start and past the end, the step of its centre line, and the cell of its raster.
_RUN_OUT = 45.0
_STEP = 0.05
_CELL = 0.5
_TIGHTEST_RADIUS = 24.0
_CORNER_SPACING = 70.0
_ONCOMING_LANE = 2.3


class Route:
    """A centre line that turns left and right in turn."""

    def __init__(self, rng: np.random.Generator, length: float) -> None:
        self.end = length + _RUN_OUT
        self._along = np.arange(-2 * _RUN_OUT, self.end + _RUN_OUT, _STEP)
        phase = np.sin(np.pi * (self._along - rng.uniform(0, 10)) / (_CORNER_SPACING / 2))
        self._headings = np.cumsum(rng.choice([-1, 1]) * phase**3 / _TIGHTEST_RADIUS) * _STEP
        self._places = np.cumsum(np.exp(1j * self._headings)) * _STEP
        line = np.column_stack([self._places.real, self._places.imag])[::5]
        self._corner = line.min(axis=0) - _RUN_OUT
        shape = ((line.max(axis=0) + _RUN_OUT - self._corner) / _CELL).astype(int)
        cells = self._corner + _CELL * np.moveaxis(np.indices(shape), 0, -1)
        self._nearest = 5 * KDTree(line).query(cells)[1]

    def at(self, along: Floats) -> tuple[np.ndarray, Floats]:
        """Places as complex numbers, and headings."""
        return np.interp(along, self._along, self._places), np.interp(along, self._along, self._headings)

    def bent(self, shape: Shape, offset: float = 0) -> Shape:
        """A shape of a straight street along x, moved on by ``offset`` and put beside the route."""
        along = shape.world_from_shape.translation[0]
        (place,), (heading,) = self.at(np.array([along + offset]))
        frame = Transform.from_rpy((0, 0, heading), (place.real, place.imag, 0))
        return replace(
            shape, world_from_shape=frame @ Transform.from_parts(np.eye(3), (-along, 0, 0)) @ shape.world_from_shape
        )

    def straightened(self, points: Floats) -> Floats:
        """(3, N) points as distance along the route, to its left, and up."""
        cells = np.clip((points[:2].T - self._corner) / _CELL + 0.5, 0, np.array(self._nearest.shape) - 1).astype(int)
        rows = self._nearest[cells[:, 0], cells[:, 1]]
        local = (points[0] + 1j * points[1] - self._places[rows]) * np.exp(-1j * self._headings[rows])
        return np.array([self._along[rows] + local.real, local.imag, points[2]], np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class TownDrive(Drive):
    """Along a route, at a speed that swings about ``speed``. ``phases`` are those of the speed, pitch and roll."""

    route: Route
    phases: tuple[float, ...]

    def along(self, times: Floats) -> Floats:
        elapsed, rate = times - self.start_time, 2 * np.pi / 7
        return self.speed * (elapsed + 0.45 / rate * (np.sin(rate * elapsed + self.phases[0]) - np.sin(self.phases[0])))

    def world_from_vehicle(self, time: float) -> Transform:
        times = np.array([time])
        return Transform.from_parts(self._attitudes(times).as_matrix()[0], self.positions(times)[0])

    def positions(self, times: Floats) -> Floats:
        places = self.route.at(self.along(times))[0]
        return np.column_stack([places.real, places.imag, np.zeros(len(times))])

    def turned(self, vectors: Floats, times: Floats) -> Floats:
        instants, instant_of = np.unique(times, return_inverse=True)
        matrices = self._attitudes(instants).as_matrix()[instant_of]
        return np.einsum("nij,nj->ni", matrices, np.broadcast_to(vectors, (len(times), 3)))

    def _attitudes(self, times: Floats) -> Rotation:
        """The body rocks on its springs by some tenths of a degree, a little over once a second."""
        turns = 2 * np.pi * (times - self.start_time)
        pitch = np.radians(0.25) * np.sin(1.1 * turns + self.phases[1]) + np.radians(0.04) * np.sin(2.7 * turns)
        roll = np.radians(0.3) * np.sin(0.7 * turns + self.phases[2])
        return Rotation.from_euler("xyz", np.column_stack([roll, pitch, self.route.at(self.along(times))[1]]))


class Town:
    def __init__(self, rng: np.random.Generator, seconds: float, speed: float = 8, start_time: float = 1.75e9) -> None:
        route = Route(rng, speed * seconds)
        self.drive = TownDrive(speed, 0, start_time, route=route, phases=tuple(rng.uniform(0, 2 * np.pi, 3)))
        buildings = [route.bent(shape) for shape in street(rng, -_RUN_OUT, route.end, traffic=False).shapes[1:]]
        self._standing = Scene([Ground(Transform(), lambda points: road_paint(route.straightened(points))), *buildings])
        # Each car with its speed along the route: one ahead that keeps about our pace, and some oncoming.
        self._traffic = [(car(18, 0, rng), speed)]
        self._traffic += [(car(x, _ONCOMING_LANE, rng), -rng.uniform(6, 10)) for x in np.arange(25, 2 * route.end, 45)]

    def scene(self, time: float) -> Scene:
        elapsed, route = time - self.drive.start_time, self.drive.route
        return self._standing.with_shapes(
            route.bent(part, speed * elapsed)
            for parts, speed in self._traffic
            for part in parts
            if -_RUN_OUT < part.world_from_shape.translation[0] + speed * elapsed < route.end
        )
