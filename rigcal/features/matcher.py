"""Matching the two images of a pair, for any lenses, to a fraction of a pixel."""

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Image
from rigcal.features.describing import Detector, describe, pair_up
from rigcal.features.matches import Matches
from rigcal.features.optical_flow import WINDOW_PX, track
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.remapping import FAR, remap, remap_tables

# Points are found and paired in an image halved down to this many pixels, and then placed in the full one.
_WORKING_PIXELS = 400_000
_FIRST_POINTS = 800
_SECOND_POINTS = 1600
# In pixels of the halved image.
_NEAR_GUESS_PX = 2
MIN_CORRELATION = 0.75
# Shading is what a blur this wide leaves. The rest is brought to this mean contrast, in grey levels.
_SHADING_PX = 15
_CONTRAST = 10


class StereoMatcher:
    """The second image is redrawn as the first camera would see it from there, so that only parallax parts them.

    A mask is false where its camera sees the vehicle itself.
    """

    def __init__(
        self,
        cameras: tuple[Camera, Camera],
        second_from_first: Transform,
        detector: Detector = "orb",
        masks: tuple[Bools | None, Bools | None] = (None, None),
    ) -> None:
        self._cameras, self._detector, self._rotation = cameras, detector, second_from_first.rotation
        self._tables = remap_tables(cameras[1], cameras[0], Transform.from_parts(self._rotation))
        self._halvings = max(0, int(np.ceil(np.log2(np.prod(cameras[0].image_size) / _WORKING_PIXELS) / 2)))
        first, second = (
            np.full(camera.image_size[::-1], 255, np.uint8) if mask is None else mask.astype(np.uint8) * 255
            for camera, mask in zip(cameras, masks, strict=True)
        )
        self._masks = [self._working_mask(mask) for mask in (first, remap(second, self._tables))]

    def match(self, first: Image, second: Image) -> Matches:
        """Both images are 8-bit grey."""
        second = remap(second, self._tables)
        in_first = describe(self._reduced(first), self._masks[0], self._detector, _FIRST_POINTS)
        in_second = describe(self._reduced(second), self._masks[1], self._detector, _SECOND_POINTS)
        paired, partners = pair_up(in_first, in_second)
        step = 2**self._halvings
        starts, guesses = in_first.pixels[paired] * step, in_second.pixels[partners] * step
        ends = self._placed(_detail(first), _detail(second), starts, guesses)
        ends = self._cameras[1].project(FAR * self._cameras[0].unproject(ends) @ self._rotation.T)
        return Matches.of(starts, ends).select(self._cameras[1].contains(ends))

    def _placed(self, first: Image, second: Image, starts: Floats, guesses: Floats) -> Floats:
        """Where the patch about each start lies in the second image; NaN if it is not near the guess."""
        if not len(starts):
            return guesses
        placed = track(first, second, starts, guesses, max(self._halvings - 1, 0)).astype(float)
        near = np.abs(placed - guesses).max(axis=1) < _NEAR_GUESS_PX * 2**self._halvings
        alike = (
            np.einsum("ni,ni->n", _patches(first, starts), _patches(second, np.nan_to_num(placed))) > MIN_CORRELATION
        )
        return np.where((near & alike)[:, None], placed, np.nan)

    def _reduced(self, image: Image) -> Image:
        for _ in range(self._halvings):
            image = cv2.pyrDown(image)
        return image

    def _working_mask(self, mask: Image) -> Image:
        inner = cv2.erode(mask, np.ones((WINDOW_PX + 2, WINDOW_PX + 2), np.uint8), borderValue=(0,))
        return (self._reduced(inner) == 255).astype(np.uint8)


def _detail(image: Image) -> Image:
    """The image without its shading and at one contrast, as two cameras seldom expose alike."""
    detail = cv2.subtract(image, cv2.blur(image, (_SHADING_PX, _SHADING_PX)), dtype=cv2.CV_16S)
    contrast = float(np.abs(detail[::4, ::4]).mean()) + 0.5
    return cv2.addWeighted(detail, _CONTRAST / contrast, detail, 0, 128, dtype=cv2.CV_8U)


def _patches(image: Image, centres: Floats) -> Floats:
    """A row of zero mean and unit length for each centre."""
    offsets = np.mgrid[:WINDOW_PX, :WINDOW_PX].reshape(2, 1, -1) - WINDOW_PX // 2
    us, vs = (centres.T[:, :, None] + offsets).astype(np.float32)
    patches = cv2.remap(image, us, vs, cv2.INTER_LINEAR).astype(np.float32)
    patches -= patches.mean(axis=1, keepdims=True)
    return patches / (np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6)
