"""All views stacked on the board: what the camera saw, beside what the LiDAR saw, on one grid."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.report.page import Picture
from rigcal.report.pictures import photo_picture
from rigcal.targets.in_images.outline import BoardGrid

STACK_EXPLAINED = (
    "Left: the images, rectified onto the board and averaged, with its outline in green. Right: the LiDAR's "
    "intensities on the same grid, with the print as the camera saw it in blue, and the scan lines' ends in orange. "
    "The two should agree. Below, each side of the outline, enlarged across it. A beam has width, so the ends lie a "
    "little outside. A wrong calibration moves them out on one side and in on the other, and the print with them; "
    "where the print stays put, it is the LiDAR's edges that lag."
)
_PANEL_WIDTH = 584
MAX_PANEL_HEIGHT = 520
_GAP = 12
# The panels show this much more than the outline.
_MARGIN = 1.1
# A side's strip reaches this far in and out, at this scale, with a line at each step. Metres.
_STRIP_HALF_WIDTH = 0.03
_STRIP_PIXEL = 0.0005
_STRIP_STEP = 0.01
_SIDES = {"left": (0, -1), "right": (0, 1), "top": (1, -1), "bottom": (1, 1)}
# Each return is spread over this many pixels, or over as much of the way to its neighbours.
MIN_BLUR = 0.8
_BLUR_SHARE = 0.4
_GREEN, _BLUE, _ORANGE, _EMPTY, _RULE = (60, 200, 40), (255, 150, 20), (0, 130, 255), (90, 70, 60), (170, 170, 170)
# OpenCV places shapes to a sixteenth of a pixel.
_FRACTION_BITS = 4


@dataclass(frozen=True, eq=False)
class BoardStack:
    """In the board's frame. ``image`` lies on the grid, from zero to one, as do the ``shades`` of the ``places``.

    ``outline`` holds the centre, the angle and the size.
    """

    grid: BoardGrid
    outline: Floats
    image: Floats
    places: Floats
    shades: Floats
    edges: Floats


def grid_around(outline: Floats) -> BoardGrid:
    half = _MARGIN * outline[3:] / 2 + np.abs(outline[:2])
    pixel = float((2 * half / (_PANEL_WIDTH - 1, MAX_PANEL_HEIGHT)).max())
    return BoardGrid(half, (half / pixel).astype(int), pixel)


def stack_picture(stack: BoardStack, caption: str) -> Picture:
    seen, scanned = _grey(stack.image), _grey(_shade_map(stack))
    inked = cv2.findContours(
        (stack.image < 0.5).astype(np.uint8) * _within(stack), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE
    )[0]
    cv2.drawContours(scanned, inked, -1, _BLUE)
    for panel in (seen, scanned):
        cv2.polylines(
            panel, [_fixed(_pixels(stack, _corners(stack.outline)))], True, _GREEN, 1, cv2.LINE_AA, _FRACTION_BITS
        )
    _dots(scanned, _pixels(stack, stack.edges))
    strips = [_strip(stack, side) for side in _SIDES]
    rows = [(seen, scanned), strips[:2], strips[2:]]
    picture = photo_picture(np.vstack([np.hstack([_framed(panel) for panel in row]) for row in rows]), caption, 90)
    return Picture(picture.content, picture.media_type, caption, wide=True)


def _shade_map(stack: BoardStack) -> Floats:
    """The mean shade near each pixel, or NaN where no return is near."""
    height, width = stack.image.shape
    columns, rows = np.rint(_pixels(stack, stack.places)).astype(int).T
    inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    cells = (rows * width + columns)[inside]
    blur = max(MIN_BLUR, _BLUR_SHARE * float(np.sqrt(height * width / max(len(cells), 1))))
    sums, counts = (
        cv2.GaussianBlur(
            np.bincount(cells, weights, height * width).reshape(height, width).astype(np.float32), (0, 0), blur
        )
        for weights in (stack.shades[inside], None)
    )
    return sums / np.where(counts > 0.01 / blur**2, counts, np.nan)


def _strip(stack: BoardStack, side: str) -> Image:
    """One side of the outline, laid level, with the outside above."""
    (axis, sign), half, rows = _SIDES[side], stack.outline[3:] / 2, round(2 * _STRIP_HALF_WIDTH / _STRIP_PIXEL) + 1
    to_board = _rotation(stack.outline)
    places = np.zeros((rows, _PANEL_WIDTH, 2))
    places[..., axis] = sign * (half[axis] + np.linspace(_STRIP_HALF_WIDTH, -_STRIP_HALF_WIDTH, rows))[:, None]
    places[..., 1 - axis] = np.linspace(-1, 1, _PANEL_WIDTH) * half[1 - axis]
    table = _pixels(stack, places @ to_board.T + stack.outline[:2]).astype(np.float32)
    strip = _grey(
        cv2.remap(stack.image.astype(np.float32), table, None, cv2.INTER_LINEAR, borderValue=np.nan).astype(float)
    )
    strip[:: round(_STRIP_STEP / _STRIP_PIXEL), ::3], strip[rows // 2] = _RULE, _GREEN

    edges = (stack.edges - stack.outline[:2]) @ to_board
    outside = sign * edges[:, axis] - half[axis]
    in_strip = (np.abs(outside) < _STRIP_HALF_WIDTH) & (outside > np.abs(edges[:, 1 - axis]) - half[1 - axis])
    along = (edges[in_strip, 1 - axis] / half[1 - axis] + 1) / 2 * (_PANEL_WIDTH - 1)
    _dots(strip, np.column_stack([along, (_STRIP_HALF_WIDTH - outside[in_strip]) / _STRIP_PIXEL]))
    label = (
        f"{side}: the ends lie {1e3 * np.median(outside[in_strip]):+.1f} mm outside"
        if in_strip.any()
        else f"{side}: no ends"
    )
    title = np.full((20, _PANEL_WIDTH, 3), 255, np.uint8)
    cv2.putText(
        title, f"{label}; lines are 10 mm apart", (0, 14), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (60, 50, 40), 1, cv2.LINE_AA
    )
    return np.vstack([title, strip])


def _within(stack: BoardStack) -> Image:
    """One on the board, a few pixels clear of its rim."""
    mask = np.zeros(stack.image.shape, np.uint8)
    cv2.fillConvexPoly(mask, _fixed(_pixels(stack, _corners(stack.outline))), 1, shift=_FRACTION_BITS)
    return cv2.erode(mask, np.ones((7, 7), np.uint8))


def _rotation(outline: Floats) -> Floats:
    cos, sin = np.cos(outline[2]), np.sin(outline[2])
    return np.array([[cos, -sin], [sin, cos]])


def _corners(outline: Floats) -> Floats:
    return (np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * outline[3:] / 2) @ _rotation(outline).T + outline[:2]


def _pixels(stack: BoardStack, places: Floats) -> Floats:
    return places / stack.grid.pixel + stack.grid.counts


def _fixed(pixels: Floats) -> np.ndarray:
    return np.rint(pixels * 2**_FRACTION_BITS).astype(np.int32)


def _grey(levels: Floats) -> Image:
    canvas = np.repeat(np.clip(235 * np.nan_to_num(levels), 0, 255).astype(np.uint8)[..., None], 3, axis=2)
    canvas[np.isnan(levels)] = _EMPTY
    return canvas


def _dots(canvas: Image, pixels: Floats) -> None:
    inside = ((pixels >= 0) & (pixels <= np.array(canvas.shape[1::-1]) - 1)).all(axis=1)
    marks = np.zeros(canvas.shape[:2], np.uint8)
    marks[tuple(np.rint(pixels[inside]).astype(int).T[::-1])] = 1
    canvas[cv2.dilate(marks, np.ones((3, 3), np.uint8)) > 0] = _ORANGE


def _framed(panel: Image) -> Image:
    spare = _PANEL_WIDTH + _GAP - panel.shape[1]
    return cv2.copyMakeBorder(
        panel, 0, _GAP, spare // 2, spare - spare // 2, cv2.BORDER_CONSTANT, value=(255, 255, 255)
    )
