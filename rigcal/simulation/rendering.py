"""Images: ray-cast, anti-aliased, slightly blurred and noisy, with a board's corners as far off as real ones."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.geometry.transform import Transform
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.scene import NOTHING, Scene
from rigcal.simulation.shapes import Shape

# Rays are traced through lens and glass at every few pixels. Between those they are straight to 0.005 px.
_GRID = 4
_BLUR = 0.7
_NOISE = 2.0
# Pixels further apart than this are displaced independently.
_WOBBLE_SPACING = 24
_RAYS_AT_ONCE = 100_000


def _lattice(count: int, stride: int) -> Floats:
    """Offsets in a pixel, centred on it, no two in one row or column."""
    steps = np.arange(count) - count // 2
    return np.column_stack([steps, (steps * stride + count // 2) % count - count // 2]).astype(np.float32) / count


_COARSE = _lattice(5, 2)
_FINE = _lattice(21, 8)


class Renderer:
    """One camera in one place. The scene is drawn once; each picture redraws only what is put in front of it."""

    def __init__(self, camera: SimulatedCamera, world_from_camera: Transform, scene: Scene) -> None:
        self._scene, self._corner_noise = scene, camera.corner_noise
        self._width, self._height = camera.lens.image_size
        # One node lies beyond each side, and each where cv2.resize takes it to be.
        us, vs = ((np.arange(-1, size // _GRID + 2) + 0.5) * _GRID - 0.5 for size in camera.lens.image_size)
        origins, directions = camera.rays(np.stack(np.meshgrid(us, vs), axis=-1).reshape(-1, 2))
        rays = np.hstack([world_from_camera.apply(origins), directions @ world_from_camera.rotation.T])
        self._nodes = rays.astype(np.float32).reshape(len(vs), len(us), 6)

    def picture(self, rng: np.random.Generator, props: Sequence[Shape] = ()) -> Image:
        """An 8-bit image in blue-green-red order."""
        canvas = self._backdrop.copy()
        if props:
            nodes = self._nodes.reshape(-1, 6)
            covered = Scene(props).cast(nodes[:, :3], nodes[:, 3:]).shapes != NOTHING
            near = cv2.dilate(covered.reshape(self._nodes.shape[:2]).astype(np.uint8), np.ones((3, 3), np.uint8))
            region = self._to_pixels(near, cv2.INTER_NEAREST)
            self._draw(canvas, self._scene.with_shapes(props), region, _FINE)
            canvas = self._wobbled(canvas, rng)
        light = cv2.GaussianBlur(canvas, (5, 5), _BLUR)
        grain = _NOISE / 255 * rng.standard_normal(light.shape[:2], np.float32)
        noisy = cv2.max(light + cv2.merge([grain] * 3), np.zeros_like(light))
        return cv2.cvtColor(cv2.convertScaleAbs(noisy, alpha=255), cv2.COLOR_RGB2BGR)

    def _wobbled(self, canvas: Floats, rng: np.random.Generator) -> Floats:
        """Real corners are off by far more than a sensor's noise explains: a wavy print, shake, demosaicing."""
        size = self._width, self._height
        knots = rng.standard_normal((self._height // _WOBBLE_SPACING + 2, self._width // _WOBBLE_SPACING + 2, 2))
        field = cv2.resize(knots.astype(np.float32), size, interpolation=cv2.INTER_CUBIC)
        grid = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in size)))
        table = grid + field * np.float32(self._corner_noise / field.std())
        return cv2.remap(canvas, table, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[return-value]

    @cached_property
    def _backdrop(self) -> Floats:
        canvas = np.zeros((self._height, self._width, 3), np.float32)
        self._draw(canvas, self._scene, np.ones(canvas.shape[:2], np.uint8), _COARSE)
        return canvas

    @cached_property
    def _rays(self) -> Floats:
        """Each pixel's origin and direction. A spare row and column let the last ones take differences too."""
        return np.ascontiguousarray(self._to_pixels(self._nodes, cv2.INTER_LINEAR, spare=1))

    def _to_pixels(self, nodes: np.ndarray, interpolation: int, spare: int = 0) -> np.ndarray:
        enlarged = cv2.resize(nodes, None, fx=_GRID, fy=_GRID, interpolation=interpolation)
        return enlarged[_GRID : _GRID + self._height + spare, _GRID : _GRID + self._width + spare]

    def _draw(self, canvas: Floats, scene: Scene, region: Ints, offsets: Floats) -> None:
        """One ray through each pixel of the region, then many through those at an edge."""
        self._sample(canvas, scene, region, np.zeros((1, 2), np.float32))
        contrast = cv2.morphologyEx(
            cv2.cvtColor(canvas, cv2.COLOR_RGB2GRAY),
            cv2.MORPH_GRADIENT,
            cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)),
        )
        self._sample(canvas, scene, (contrast > 0.06) & (region > 0), offsets)

    def _sample(self, canvas: Floats, scene: Scene, region: np.ndarray, offsets: Floats) -> None:
        table, stride = self._rays.reshape(-1, 6), self._width + 1
        chosen = np.flatnonzero(region)
        for start in range(0, len(chosen), batch := _RAYS_AT_ONCE // len(offsets)):
            pixels = chosen[start : start + batch]
            index = pixels + pixels // self._width
            rays = table.take(index, axis=0).T[:, None]
            if len(offsets) > 1:
                right, down = (table.take(index + step, axis=0).T[:, None] - rays for step in (1, stride))
                rays = rays + offsets[:, :1] * right + offsets[:, 1:] * down
            rows = np.ascontiguousarray(rays.reshape(6, -1))
            origins, directions = rows[:3].T, (rows[3:] / np.sqrt((rows[3:] ** 2).sum(axis=0))).T
            colours = scene.colours(origins, directions, scene.cast(origins, directions))
            canvas.reshape(-1, 3)[pixels] = colours.reshape(len(offsets), -1, 3).mean(axis=0)
