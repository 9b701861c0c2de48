"""Photographs of flat pictures with a known truth, made by casting rays: no code is shared with the detectors."""

from dataclasses import dataclass

import cv2
import numpy as np


@dataclass(frozen=True)
class Shot:
    """A camera with one term of division distortion, and a board before it."""

    rotation: tuple[float, float, float] = (0.3, -0.4, 0.2)
    translation: tuple[float, float, float] = (0.0, 0.0, 1.0)
    size: tuple[int, int] = (640, 480)
    focal: float = 600.0
    barrel: float = 0.0
    blur: float = 0.7
    noise: float = 1.5
    gamma: float = 1.0
    shading: float = 0.0

    @property
    def _homography(self):
        return np.column_stack([cv2.Rodrigues(np.array(self.rotation, float))[0][:, :2], self.translation])

    def project(self, points):
        rays = np.column_stack([points[:, :2], np.ones(len(points))]) @ self._homography.T
        ideal = rays[:, :2] / rays[:, 2:]
        bent = 2 * ideal / (1 + np.sqrt(1 + 4 * self.barrel * np.square(ideal).sum(axis=1, keepdims=True)))
        return bent * self.focal + (np.array(self.size) - 1) / 2

    def photograph(self, picture, metres_per_pixel, fine=3, seed=0):
        """``picture`` is 8-bit, and centred on the board's origin."""
        width, height = self.size
        x, y = (((np.arange(n * fine, dtype=np.float32) + 0.5) / fine - n / 2) / self.focal for n in self.size)
        x, y = x[None], y[:, None]
        z = 1 - np.float32(self.barrel) * (x * x + y * y)
        u, v, w = (a * x + b * y + c * z for a, b, c in np.linalg.inv(self._homography).astype(np.float32))
        w = np.maximum(w, 1e-6) * np.float32(metres_per_pixel)
        places = u / w + (picture.shape[1] - 1) / 2, v / w + (picture.shape[0] - 1) / 2
        light = cv2.remap(picture.astype(np.float32) / 255, *places, cv2.INTER_LINEAR, borderValue=0.4)
        light = cv2.resize(cv2.GaussianBlur(light, (0, 0), self.blur * fine), self.size, interpolation=cv2.INTER_AREA)
        light = (0.05 + 0.8 * light) * np.exp(-self.shading * np.linspace(0, 1, width))
        noise = np.random.default_rng(seed).normal(0, self.noise, (height, width))
        return np.clip(np.rint(255 * light ** (1 / self.gamma) + noise), 0, 255).astype(np.uint8)

    def errors(self, seen, board):
        """Pixel distances from the truth, under whichever of the board's symmetries fits."""
        truth = self.project(board.points)
        options = [seen.ids, *(relabelling[seen.ids] for relabelling in board.symmetries.values())]
        return min((np.linalg.norm(seen.pixels - truth[ids], axis=1) for ids in options), key=np.sum)


def chequers(inner_corners, pixels=60, margin=30):
    squares = np.indices((inner_corners[1] + 1, inner_corners[0] + 1)).sum(axis=0) % 2 * 255
    return np.pad(np.kron(squares, np.ones((pixels, pixels))), margin, constant_values=255).astype(np.uint8)
