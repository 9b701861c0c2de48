"""A vehicle on the move."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform


@dataclass(frozen=True)
class Drive:
    """A steady arc that leaves the world's origin along x at ``start_time``. Metres and radians a second."""

    speed: float = 0
    yaw_rate: float = 0
    start_time: float = 0

    def world_from_vehicle(self, time: float) -> Transform:
        times = np.array([time])
        return Transform.from_rpy((0, 0, self.yaw_rate * (time - self.start_time)), self.positions(times)[0])

    def positions(self, times: Floats) -> Floats:
        elapsed = times - self.start_time
        half_turn = self.yaw_rate * elapsed / 2
        chord = self.speed * elapsed * np.sinc(half_turn / np.pi)
        return np.column_stack([chord * np.cos(half_turn), chord * np.sin(half_turn), np.zeros_like(chord)])

    def turned(self, vectors: Floats, times: Floats) -> Floats:
        """Vectors along the vehicle's axes, each at its own time, along the world's."""
        yaw = self.yaw_rate * (times - self.start_time)
        x, y, z = np.broadcast_to(vectors, (len(times), 3)).T
        return np.column_stack([np.cos(yaw) * x - np.sin(yaw) * y, np.sin(yaw) * x + np.cos(yaw) * y, z])

    def to_world(self, points: Floats, times: Floats) -> Floats:
        return self.turned(points, times) + self.positions(times)
