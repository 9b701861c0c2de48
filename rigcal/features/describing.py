"""Distinctive points of one image, and the pairing of two images' points by descriptor matching."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.features.matches import spread_out

Detector = Literal["orb", "sift"]
_PATCH = 21
_RATIO = 0.85
# A corner weaker than this, in OpenCV's units, is the sensor's noise.
_FAINTEST_CORNER = 1e-4


@dataclass(frozen=True, eq=False)
class Described:
    pixels: Floats
    descriptors: np.ndarray


def describe(image: Image, mask: Image, detector: Detector, most: int) -> Described:
    """Descriptors are upright, which makes them more telling; the two images are turned alike beforehand."""
    points, descriptors = (_sift if detector == "sift" else _orb)(image, mask, most)
    if descriptors is None:
        return Described(np.zeros((0, 2)), np.zeros((0, 0)))
    return Described(np.array(cv2.KeyPoint.convert(points), float), descriptors)


def pair_up(first: Described, second: Described) -> tuple[Ints, Ints]:
    """Indices into each. No geometry guides this: that would hide the very errors that are looked for."""
    if min(len(first.pixels), len(second.pixels)) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    binary = first.descriptors.dtype == np.uint8
    kind, norm = (cv2.CV_32S, cv2.NORM_HAMMING) if binary else (cv2.CV_32F, cv2.NORM_L2)
    distances, nearest = cv2.batchDistance(first.descriptors, second.descriptors, kind, normType=norm, K=2)
    clear = np.flatnonzero(distances[:, 0] < _RATIO * distances[:, 1])
    clear = clear[np.argsort(distances[clear, 0], kind="stable")]
    partners, closest = np.unique(nearest[clear, 0], return_index=True)
    return clear[closest], partners


def _orb(image: Image, mask: Image, most: int) -> tuple[Sequence[cv2.KeyPoint], Any]:
    """At corners of one scale: ORB's own detector is slower, and bunches its points where the contrast is high."""
    strength: Image = cv2.cornerMinEigenVal(image, 3)
    peaks = (strength == cv2.dilate(strength, np.ones((5, 5), np.uint8))) & (strength > _FAINTEST_CORNER) & (mask > 0)
    cells = np.flatnonzero(peaks)
    pixels = np.column_stack(np.divmod(cells, image.shape[1])[::-1]).astype(float)
    chosen = pixels[spread_out(pixels, strength.ravel()[cells], most)]
    points = [cv2.KeyPoint(u, v, _PATCH, 0) for u, v in chosen.tolist()]
    return cv2.ORB.create(nlevels=1, edgeThreshold=4, patchSize=_PATCH).compute(image, points)


def _sift(image: Image, mask: Image, most: int) -> tuple[Sequence[cv2.KeyPoint], Any]:
    engine = cv2.SIFT.create(2 * most, contrastThreshold=0.01)
    found = list({point.pt: point for point in engine.detect(image, mask)}.values())
    pixels, merit = np.reshape([point.pt for point in found], (-1, 2)), np.array([point.response for point in found])
    points = [found[index] for index in spread_out(pixels, merit, most)]
    for point in points:
        point.angle = 0
    return engine.compute(image, points) if points else ((), None)
