"""What every camera model can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Bools, Floats, Image
from rigcal.errors import InputError
from rigcal.models.optics.remapping import Pinhole, remap, remap_tables

# Blocks of this many points stay in the processor's cache.
_BLOCK = 16384


class Linearized(NamedTuple):
    """``d_points`` is (N, 2, 3). ``d_parameters`` is (N, 2, K), a sparse (2 N, K), or None when not asked for."""

    pixels: Floats
    d_points: Floats
    d_parameters: Any


@dataclass(frozen=True, eq=False)
class Camera(ABC):
    """Maps the optical frame (x right, y down, z forward) to pixels, whose centres lie on integers.

    ``image_size`` is width, then height. For OpenCV's models, ``matrix`` and ``distortion`` are what OpenCV takes.
    """

    model: str
    image_size: tuple[int, int]
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: Floats

    @property
    def matrix(self) -> Floats:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    @property
    @abstractmethod
    def max_angle(self) -> float:
        """How far from the axis the model holds, in radians."""

    @property
    @abstractmethod
    def parameters(self) -> Floats:
        """The numbers that a solver may move."""

    @property
    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def with_parameters(self, values: Floats) -> Self: ...

    @abstractmethod
    def project_unchecked(self, points: Floats) -> Floats:
        """For solvers: finite pixels, also where the model does not hold."""

    @abstractmethod
    def linearize(self, points: Floats, parameters: bool = True) -> Linearized:
        """For solvers: ``project_unchecked`` and its Jacobians."""

    @abstractmethod
    def _rays(self, pixels: Floats) -> Floats: ...

    def project(self, points: ArrayLike) -> Floats:
        """(N, 3) points to (N, 2) pixels. NaN where the model does not hold: behind the camera, or past a fold."""
        given = _with_last_axis(points, 3, "Points")
        flat = given.reshape(-1, 3)
        pixels = np.full((len(flat), 2), np.nan)
        with np.errstate(all="ignore"):
            held = np.flatnonzero(self._in_field(flat))
            for start in range(0, len(held), _BLOCK):
                block = held[start : start + _BLOCK]
                pixels[block] = self.project_unchecked(flat.take(block, axis=0))
        return pixels.reshape(*given.shape[:-1], 2)

    def unproject(self, pixels: ArrayLike) -> Floats:
        """(N, 2) pixels to (N, 3) unit rays. NaN for a pixel that no ray in the valid field reaches."""
        given = _with_last_axis(pixels, 2, "Pixels")
        flat = given.reshape(-1, 2)
        rays = np.empty((len(flat), 3))
        with np.errstate(all="ignore"):
            for start in range(0, len(flat), _BLOCK):
                rays[start : start + _BLOCK] = self._rays(flat[start : start + _BLOCK])
        return rays.reshape(*given.shape[:-1], 3)

    def directions(self, pixels: Floats) -> Floats:
        """As ``unproject``, but of any length."""
        return self.unproject(pixels)

    def ray_origins(self, pixels: ArrayLike) -> Floats:
        """Where each pixel's ray starts. Glass moves that off the frame's origin, by a millimetre or so."""
        return np.zeros((*_with_last_axis(pixels, 2, "Pixels").shape[:-1], 3))

    def contains(self, pixels: ArrayLike) -> Bools:
        """Whether each pixel rounds to one in the image. NaN does not."""
        u, v = np.moveaxis(_with_last_axis(pixels, 2, "Pixels"), -1, 0)
        return (u >= -0.5) & (v >= -0.5) & (u < self.image_size[0] - 0.5) & (v < self.image_size[1] - 0.5)

    def undistort(self, image: Image, ideal: Camera | None = None) -> Image:
        """The image as ``ideal`` would see a far scene; by default that is a pinhole with this camera's matrix."""
        if image.shape[1::-1] != self.image_size:
            raise InputError(
                f"The image is {image.shape[1]}x{image.shape[0]}, and the camera was calibrated at "
                f"{self.image_size[0]}x{self.image_size[1]}. Use images of that size."
            )
        return remap(image, remap_tables(self, ideal or Pinhole(self.image_size, self.fx, self.fy, self.cx, self.cy)))

    def _in_field(self, points: Floats) -> Bools:
        lengths = np.sqrt(np.einsum("ni,ni->n", points, points))
        return (points[:, 2] > np.cos(self.max_angle) * lengths) & (lengths < np.inf)


def pixel_grid(image_size: tuple[int, int], columns: int) -> Floats:
    """(rows, columns, 2) pixels in near-square cells, from one corner of the image to the other."""
    width, height = image_size
    rows = int(np.clip(round(columns * height / width), 2, 4 * columns))
    return np.stack(np.meshgrid(np.linspace(0, width - 1, columns), np.linspace(0, height - 1, rows)), axis=-1)


def _with_last_axis(values: ArrayLike, size: int, what: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape == (0,):
        return array.reshape(0, size)
    if array.shape[-1:] != (size,):
        raise InputError(f"{what} must have the shape (N, {size}), not {array.shape}.")
    return array
