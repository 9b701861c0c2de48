"""Square windows cut from an image."""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigcal.arrays import Floats, Image


def windows_around(image: Image, pixels: Floats, radius: int, border: Literal["edge", "symmetric"]) -> Image:
    """(N, S, S), about the nearest whole pixels. ``border`` is how the image goes on past its sides."""
    side = 2 * radius + 1
    columns, rows = np.rint(pixels).astype(int).T
    return sliding_window_view(np.pad(image, radius, mode=border), (side, side))[rows, columns]
