"""Plots and photographs, encoded to sit inside a report."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.errors import warn
from rigcal.report.page import Picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")


@contextmanager
def plotting(width: float = 7, height: float = 3.5) -> Iterator["Figure"]:
    """A figure, sized in inches, in which a sensor's name with a ``$`` stays text. Call ``plot_picture`` inside."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        yield Figure(figsize=(width, height), layout="constrained")


def or_placeholder(draw: Callable[Arguments, Picture]) -> Callable[Arguments, Picture]:
    """A picture that cannot be drawn leaves a warning and a blank. It must never cost the result that it shows."""

    @wraps(draw)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Picture:
        try:
            return draw(*args, **kwargs)
        except Exception as error:
            return photo_picture(np.full((1, 1), 255, np.uint8), warn_of_failure(error))

    return guarded


def warn_of_failure(error: Exception) -> str:
    """Gives the warning's text."""
    message = f"A picture of the report could not be drawn ({type(error).__name__}: {error}). The result is unaffected."
    warn(message)
    return message


@or_placeholder
def plot_picture(figure: "Figure", caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Picture(buffer.getvalue(), "image/png", caption)


def photo_picture(image: Image, caption: str, quality: int = 80) -> Picture:
    return Picture(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes(), "image/jpeg", caption)
