"""Plots and photographs, encoded to sit inside a report."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import cv2

from rigcal.arrays import Image
from rigcal.report.page import Picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def plotting(width: float = 7, height: float = 3.5) -> Iterator["Figure"]:
    """A figure, sized in inches, in which a sensor's name with a ``$`` stays text. Call ``plot_picture`` inside."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        yield Figure(figsize=(width, height), layout="constrained")


def plot_picture(figure: "Figure", caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Picture(buffer.getvalue(), "image/png", caption)


def photo_picture(image: Image, caption: str, quality: int = 80) -> Picture:
    return Picture(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes(), "image/jpeg", caption)
