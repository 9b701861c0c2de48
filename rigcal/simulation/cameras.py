"""A camera whose every ray is known."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.simulation.glass import Glass
from rigcal.simulation.lenses import SimulatedLens


@dataclass(frozen=True, eq=False)
class SimulatedCamera:
    """``known`` says whether rig.yaml is given the lens. ``corner_noise`` is in pixels, along each axis."""

    lens: SimulatedLens
    glass: Glass | None = None
    known: bool = True
    corner_noise: float = 0.1

    def project(self, points: Floats) -> Floats:
        """The true pixels of (N, 3) points in the camera's frame; NaN well outside its view."""
        pixels = self.lens.pixels(points)
        if self.glass:
            near_view = np.isfinite(pixels[:, 0])
            pixels[near_view] = self.lens.pixels(self.glass.aim(points[near_view]))
        return pixels

    def rays(self, pixels: Floats) -> tuple[Floats, Floats]:
        """The origins and unit directions of what these pixels see, outside any glass."""
        directions = self.lens.rays(pixels)
        return self.glass.trace(directions) if self.glass else (np.zeros_like(directions), directions)

    def contains(self, pixels: Floats, margin: float = 0) -> Bools:
        (width, height), (u, v) = self.lens.image_size, pixels.T + 0.5
        return (np.minimum(u, width - u) >= margin) & (np.minimum(v, height - v) >= margin)

    def covers(self, points: Floats) -> Bools:
        """Whether points are in view, with room to spare for what the glass does."""
        return self.contains(self.lens.pixels(points), margin=12)
