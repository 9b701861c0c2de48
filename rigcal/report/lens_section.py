"""A lens from a drive: where the drive holds it, and how far it lies from the one that was given."""

from collections.abc import Mapping

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.report.camera_pictures import colour_scale, draw_arrows, frame_image, map_height
from rigcal.report.page import Picture, Section, Table
from rigcal.report.pictures import or_placeholder, plot_picture, plotting

_COLUMNS = 20
_DISTANCE = 30.0


def lens_section(
    name: str, before: Camera, after: Camera, matches: Floats, fates: Mapping[str, str], label: str
) -> Section:
    """``matches`` are the pixels that were tied to a point of the LiDAR. ``label`` says what ``before`` is."""
    pixels = pixel_grid(after.image_size, _COLUMNS).reshape(-1, 2)
    moves = after.project_unchecked(_DISTANCE * before.unproject(pixels)) - pixels
    is_held = np.isfinite(moves[:, 0])
    pixels, moves = pixels[is_held], moves[is_held]
    lengths = np.hypot(*moves.T)
    summary = (
        f"The lens has fx {after.fx:.1f}, fy {after.fy:.1f}, cx {after.cx:.1f} and cy {after.cy:.1f}. Against {label}, "
        f"it moves the pixels by {rms(lengths):.1f} px RMS, and by {lengths.max():.1f} px at most."
    )
    table = Table(["part of the optics", "what the drive did"], list(fates.items()))
    return Section(f"The lens of {name}", [summary, table, _maps(after.image_size, matches, pixels, moves, label)])


@or_placeholder
def _maps(size: tuple[int, int], matches: Floats, pixels: Floats, moves: Floats, label: str) -> Picture:
    rows, columns = pixel_grid(size, _COLUMNS).shape[:2]
    counts = np.histogram2d(matches[:, 1], matches[:, 0], (rows, columns), ((0, size[1]), (0, size[0])))[0]
    with plotting(9.6, map_height(size)) as figure:
        left, right = figure.subplots(1, 2)
        drawn = left.imshow(np.ma.masked_equal(counts, 0), extent=(0, size[0], size[1], 0), vmin=0)
        frame_image(left, size, "Matches with the LiDAR")
        colour_scale(left, drawn, "matches")
        frame_image(right, size, f"Against {label}")
        draw_arrows(right, pixels, moves, float(np.hypot(*moves.T).max()), "px")
        return plot_picture(
            figure, "Where the left map is blank, the lens rests on the tracks' directions and on its model."
        )
