"""The simulator's own lenses. They share no code with the models that they are there to test."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rigcal.arrays import Floats, unit

# How far past the image's rim a lens still gives pixels.
_RIM = 16


@dataclass(frozen=True)
class SimulatedLens(ABC):
    """Places in the focal plane are complex numbers, x + iy, in focal lengths."""

    model: ClassVar[str]
    image_size: tuple[int, int]
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...]

    @abstractmethod
    def _ideal_place(self, rays: Floats) -> np.ndarray: ...

    @abstractmethod
    def _ray_at(self, ideal: np.ndarray) -> Floats: ...

    @abstractmethod
    def _distorted(self, ideal: np.ndarray) -> np.ndarray: ...

    @property
    def intrinsics(self) -> dict[str, Any]:
        """As rig.yaml states them."""
        focal = {"fx": self.fx, "fy": self.fy, "cx": self.cx, "cy": self.cy}
        return {"model": self.model, **focal, "distortion": list(self.distortion)}

    def pixels(self, rays: Floats) -> Floats:
        """NaN for rays further off the axis than the image's corners."""
        with np.errstate(all="ignore"):
            place = self._distorted(self._ideal_place(rays))
        pixels = np.column_stack([self.cx + self.fx * place.real, self.cy + self.fy * place.imag])
        return np.where(unit(rays)[:, 2:] >= self._widest_cosine, pixels, np.nan)

    def rays(self, pixels: Floats) -> Floats:
        wanted = (pixels[:, 0] - self.cx) / self.fx + 1j * (pixels[:, 1] - self.cy) / self.fy
        ideal = wanted.copy()
        for _ in range(200):
            residual = wanted - self._distorted(ideal)
            ideal += residual
            if np.abs(residual).max(initial=0) < 1e-10:
                return self._ray_at(ideal)
        raise ValueError("The simulated lens folds back inside its image. Give it less distortion.")

    @cached_property
    def _widest_cosine(self) -> float:
        width, height = self.image_size
        corners = np.array([(u, v) for u in (-_RIM, width + _RIM) for v in (-_RIM, height + _RIM)], float)
        return float(self.rays(corners)[:, 2].min())


class PlainLens(SimulatedLens):
    """Brown's distortion: k1, k2, p1, p2, k3."""

    model = "standard"

    def _ideal_place(self, rays: Floats) -> np.ndarray:
        return (rays[:, 0] + 1j * rays[:, 1]) / rays[:, 2]

    def _ray_at(self, ideal: np.ndarray) -> Floats:
        return unit(np.column_stack([ideal.real, ideal.imag, np.ones(len(ideal))]))

    def _distorted(self, ideal: np.ndarray) -> np.ndarray:
        k1, k2, p1, p2, k3 = self.distortion
        squared, decentring = ideal.real**2 + ideal.imag**2, complex(p2, p1)
        radial = 1 + squared * (k1 + squared * (k2 + squared * k3))
        return ideal * radial + 2 * decentring * squared + decentring.conjugate() * ideal**2


class SimulatedFisheye(SimulatedLens):
    """The radius is an odd polynomial in the angle off the axis: k1 to k4."""

    model = "fisheye"

    def _ideal_place(self, rays: Floats) -> np.ndarray:
        across = rays[:, 0] + 1j * rays[:, 1]
        return np.arctan2(np.abs(across), rays[:, 2]) * np.exp(1j * np.angle(across))

    def _ray_at(self, ideal: np.ndarray) -> Floats:
        across = ideal * np.sinc(np.abs(ideal) / np.pi)
        return np.column_stack([across.real, across.imag, np.cos(np.abs(ideal))])

    def _distorted(self, ideal: np.ndarray) -> np.ndarray:
        return ideal * np.polyval([*self.distortion[::-1], 1], np.abs(ideal) ** 2)


def plain_lens(rng: np.random.Generator, image_size: tuple[int, int] = (1280, 800), field_deg: float = 65) -> PlainLens:
    """One lens off the production line. ``field_deg``, up to about 90, is its width of view before distortion."""
    edge = np.tan(np.radians(field_deg) / 2)
    barrel = rng.uniform(0.04, 0.07) / edge**2
    distortion = (-barrel, 3 * barrel**2, *rng.normal(0, 4e-4, 2), 0)
    return PlainLens(image_size, *_focal(rng, image_size, edge), tuple(round(float(k), 6) for k in distortion))


def fisheye_lens(
    rng: np.random.Generator, image_size: tuple[int, int] = (1280, 800), field_deg: float = 170
) -> SimulatedFisheye:
    distortion = (round(rng.uniform(-0.02, -0.005), 6), round(rng.uniform(0.001, 0.003), 6), -2e-4, 1e-5)
    return SimulatedFisheye(image_size, *_focal(rng, image_size, np.radians(field_deg) / 2), distortion)


def _focal(rng: np.random.Generator, image_size: tuple[int, int], edge: float) -> tuple[float, float, float, float]:
    fx = image_size[0] / 2 / edge * rng.uniform(0.99, 1.01)
    cx, cy = np.array(image_size) / 2 + rng.normal(0, image_size[0] / 200, 2)
    return round(float(fx), 3), round(float(fx * rng.normal(1, 3e-4)), 3), round(float(cx), 3), round(float(cy), 3)
