"""Enlarged crops at poles and outlines, with only the scan's depth edges drawn, where a tenth of a degree shows."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Image, unit
from rigcal.models.optics.camera import Camera
from rigcal.report.page import Picture
from rigcal.report.pictures import photo_picture

# A crop is this many radians wide, and is shown at this many pixels.
_CROP_ANGLE = np.radians(7)
_SHOWN_SIZE = 360
# An edge point is on an outline if it and its neighbours spread this much less across a line than along it.
_NEIGHBOURS = 5
_THINNESS = 0.35
# In metres, as the root of their summed squares: more than this, and they are of different things.
_LONGEST_PIECE = 1.5
# A level edge shows less, as it may lie anywhere between two beams. On ground that is this slanted it shows nothing.
_LEVEL_WEIGHT = 0.25
_MAX_SLANT = 3.0
# A crop needs outlines of this much weight.
_MIN_WEIGHT = 3.0
# Each edge point that is on no outline, as in foliage, counts this much against a crop.
_CLUTTER_WEIGHT = 0.2
# In grey levels: a crop with less spread than this is too dark or too plain to judge by.
_GOOD_CONTRAST = 35
_GAMMAS = (0.5, 1.5)
_DOT_COLOUR = (255, 0, 255)
_DOT_RADIUS = 3.0
# OpenCV places a circle to a sixteenth of a pixel.
_SUBPIXEL_BITS = 4


def outline_weights(edges: Floats, inner: Floats) -> Floats:
    """How much each depth edge shows, from 0 for clutter to 1. All points are in the camera's frame."""
    steps = unit(edges) - unit(inner)
    is_upright = np.abs(steps[:, 0]) >= np.abs(steps[:, 1])
    sides = 2 * is_upright + (np.where(is_upright, steps[:, 0], steps[:, 1]) > 0)
    faces_camera = np.linalg.norm(edges - inner, axis=1) < _MAX_SLANT * np.linalg.norm(steps * edges[:, 2:], axis=1)
    weights = np.zeros(len(edges))
    # The two sides of a pole are two lines.
    for side in np.unique(sides):
        members = np.flatnonzero((sides == side) & (faces_camera | is_upright))
        weights[members] = _line_up(edges[members])
    return weights * np.where(is_upright, 1, _LEVEL_WEIGHT)


def _line_up(points: Floats) -> Bools:
    if len(points) < _NEIGHBOURS:
        return np.zeros(len(points), bool)
    around = points[KDTree(points).query(points, _NEIGHBOURS)[1]]
    spreads = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False)
    return (spreads[:, 1] < _THINNESS * spreads[:, 0]) & (spreads[:, 0] < _LONGEST_PIECE)


def crop_centres(image: Image, camera: Camera, pixels: Floats, weights: Floats, count: int) -> list[Floats]:
    """Where outlines are many and clutter is little. How well they fit the image plays no part."""
    half, size = _half_width(camera), np.array(camera.image_size)
    inside = camera.contains(pixels)
    pixels, weights = pixels[inside], weights[inside]
    centres = np.clip(pixels[weights > 0], half, size - 1 - half)
    if not len(centres):
        return []
    worth = np.where(weights > 0, weights, -_CLUTTER_WEIGHT)
    totals = np.array([worth[near].sum() for near in KDTree(pixels).query_ball_point(centres, 0.8 * half, p=np.inf)])
    contrasts = np.array([_window(image, centre, half, 16).mean(axis=2).std() for centre in centres])
    merits = np.where(totals >= _MIN_WEIGHT, totals, 0) * np.minimum(contrasts / _GOOD_CONTRAST, 1) ** 2
    chosen: list[Floats] = []
    while len(chosen) < count and merits.max() > 0:
        chosen.append(centres[merits.argmax()])
        merits[np.abs(centres - chosen[-1]).max(axis=1) < 2 * half] = 0
    return sorted(chosen, key=lambda centre: centre[0])


def crop_pictures(image: Image, camera: Camera, centres: Sequence[Floats], pixels: Floats, label: str) -> list[Picture]:
    half, pictures = _half_width(camera), []
    for centre in centres:
        canvas = _evened(_window(image, centre, half, _SHOWN_SIZE))
        offsets = (pixels[np.abs(pixels - centre).max(axis=1) < half] - centre) / (2 * half)
        places = np.rint((offsets * _SHOWN_SIZE + (_SHOWN_SIZE - 1) / 2) * 2**_SUBPIXEL_BITS).astype(int).tolist()
        for colour, radius in (((255, 255, 255), _DOT_RADIUS + 0.7), (_DOT_COLOUR, _DOT_RADIUS)):
            for place in places:
                cv2.circle(canvas, place, round(radius * 2**_SUBPIXEL_BITS), colour, -1, cv2.LINE_AA, _SUBPIXEL_BITS)
        pictures.append(photo_picture(canvas, f"{label}: {2 * half:.0f} px around ({centre[0]:.0f}, {centre[1]:.0f})"))
    return pictures


def _evened(crop: Image) -> Image:
    """With the gamma that takes its mean towards mid grey, so that a trunk in the shade shows."""
    gamma = np.clip(np.log(0.5) / np.log((crop.mean() + 1) / 257), *_GAMMAS)
    return np.rint(255 * np.linspace(0, 1, 256) ** gamma).astype(np.uint8)[crop]


def _half_width(camera: Camera) -> float:
    return float(min(camera.fx * _CROP_ANGLE, min(camera.image_size) - 1) / 2)


def _window(image: Image, centre: Floats, half: float, size: int) -> Image:
    scale = 2 * half / size
    image_from_window = np.column_stack([scale * np.eye(2), centre - scale * (size - 1) / 2])
    return cv2.warpAffine(image, image_from_window, (size, size), flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
