"""Simple shapes that a ray can hit.

Each shape works in its own frame, on arrays of shape (3, N), whose rows numpy runs through fastest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform

Colour = tuple[float, float, float]
# From (3, N) points in a shape's frame to (N, 3) red, green and blue in 0..1.
Texture = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Shape(ABC):
    world_from_shape: Transform
    paint: Colour | Texture

    @property
    @abstractmethod
    def bounding_radius(self) -> float:
        """The radius of a ball about the origin that holds the shape."""

    @abstractmethod
    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        """How far each unit ray runs to the shape: infinite, NaN or negative for a miss."""

    @abstractmethod
    def normals(self, points: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Ground(Shape):
    """The whole plane z = 0."""

    @property
    def bounding_radius(self) -> float:
        return np.inf

    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        return -origins[2] / directions[2]

    def normals(self, points: Floats) -> Floats:
        return np.array([[0.0], [0.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Rectangle(Ground):
    """A thin panel in the plane z = 0. ``holes`` are x, y and radius.

    A beam returns if any part of it touches the panel, which so looks larger, and its holes smaller.
    """

    size: tuple[float, float]
    holes: tuple[tuple[float, float, float], ...] = ()

    @property
    def bounding_radius(self) -> float:
        return float(np.hypot(*self.size)) / 2

    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        distance = super().distances(origins, directions, beam_spread)
        x, y = origins[:2] + distance * directions[:2]
        slant_x, slant_y = directions[:2] / directions[2]

        def margin(slant: Floats) -> Floats:
            # The beam's spot is an ellipse, longest the way the panel leans.
            return beam_spread * distance * np.sqrt(1 + np.minimum(slant * slant, 25))

        hit = (np.abs(x) <= self.size[0] / 2 + margin(slant_x)) & (np.abs(y) <= self.size[1] / 2 + margin(slant_y))
        for hole_x, hole_y, radius in self.holes:
            apart = np.hypot(x - hole_x, y - hole_y) + 1e-9
            hit &= apart >= radius - margin((slant_x * (x - hole_x) + slant_y * (y - hole_y)) / apart)
        return np.where(hit, distance, np.inf)


@dataclass(frozen=True, eq=False)
class Box(Shape):
    """Solid from outside, and a room from within."""

    size: tuple[float, float, float]

    @property
    def bounding_radius(self) -> float:
        return float(np.linalg.norm(self.size)) / 2

    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        per_metre = 1 / directions
        middle, half = -origins * per_metre, np.abs(per_metre) * np.array(self.size, directions.dtype)[:, None] / 2
        return _first_crossing((middle - half).max(axis=0), (middle + half).min(axis=0))

    def normals(self, points: Floats) -> Floats:
        depth = np.array(self.size, points.dtype)[:, None] / 2 - np.abs(points)
        return np.sign(points) * (depth == depth.min(axis=0))


@dataclass(frozen=True, eq=False)
class Cylinder(Shape):
    """About the z axis, with closed ends."""

    radius: float
    height: float

    @property
    def bounding_radius(self) -> float:
        return float(np.hypot(self.radius, self.height / 2))

    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        enter, leave = _round_crossings(origins[:2], directions[:2], self.radius)
        middle, half = -origins[2] / directions[2], np.abs(self.height / 2 / directions[2])
        return _first_crossing(np.maximum(enter, middle - half), np.minimum(leave, middle + half))

    def normals(self, points: Floats) -> Floats:
        on_end = np.abs(points[2]) > self.height / 2 - 1e-4
        return np.vstack([points[:2] / self.radius * ~on_end, np.sign(points[2]) * on_end])


@dataclass(frozen=True, eq=False)
class Ball(Shape):
    radius: float

    @property
    def bounding_radius(self) -> float:
        return self.radius

    def distances(self, origins: Floats, directions: Floats, beam_spread: float) -> Floats:
        return _first_crossing(*_round_crossings(origins, directions, self.radius))

    def normals(self, points: Floats) -> Floats:
        return points / self.radius


def placed(x: float, y: float, z: float, yaw: float = 0) -> Transform:
    """The pose of something upright."""
    return Transform.from_rpy((0, 0, yaw), (x, y, z))


def _round_crossings(origins: Floats, directions: Floats, radius: float) -> tuple[Floats, Floats]:
    speed_squared = (directions * directions).sum(axis=0)
    nearest = -(origins * directions).sum(axis=0) / speed_squared
    closest = origins + nearest * directions
    half = np.sqrt((radius**2 - (closest * closest).sum(axis=0)) / speed_squared)
    return nearest - half, nearest + half


def _first_crossing(enter: Floats, leave: Floats) -> Floats:
    return np.where(enter <= leave, np.where(enter > 0, enter, leave), np.inf)
