"""Maps over a camera's image."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import pixel_grid
from rigcal.registration.intrinsics.coverage import corner_counts
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.report.page import Picture
from rigcal.report.pictures import or_placeholder, plot_picture, plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIELD_COLUMNS = 20


def map_height(image_size: tuple[int, int]) -> float:
    """In inches, of a row of maps."""
    return 0.9 + min(3.0 * image_size[1] / image_size[0], 4)


def frame_image(axes: "Axes", image_size: tuple[int, int], title: str) -> None:
    width, height = image_size
    axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", title=title, xlabel="u (px)", ylabel="v (px)")


def colour_scale(axes: "Axes", drawn: Any, label: str) -> None:
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def mean_field(pixels: Floats, values: Floats, image_size: tuple[int, int]) -> tuple[Floats, Floats]:
    """The mean place and the mean value of each cell of the image that holds a few corners."""
    rows, columns = pixel_grid(image_size, _FIELD_COLUMNS).shape[:2]
    column, row = np.clip(pixels / image_size * (columns, rows), 0, (columns - 1, rows - 1)).astype(int).T
    cells = row * columns + column
    counts = np.bincount(cells)
    filled = counts >= min(3, counts.max())
    means = np.column_stack([np.bincount(cells, part)[filled] / counts[filled] for part in (*pixels.T, *values.T)])
    return means[:, :2], means[:, 2:]


def draw_arrows(axes: "Axes", places: Floats, arrows: Floats, longest: float, label: str) -> None:
    """An arrow ``longest`` pixels long is drawn about a cell and a half long."""
    longest = max(longest, 1e-6)
    scale = longest * _FIELD_COLUMNS / 1.5 / axes.get_xlim()[1]
    lengths = np.hypot(*arrows.T)
    shown = arrows / np.maximum(lengths / longest, 1)[:, None]
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": scale, "width": 0.005, "clim": (0, longest)}
    colour_scale(axes, axes.quiver(*places.T, *shown.T, lengths, **style), label)


@or_placeholder
def camera_maps(fit: CameraFit) -> Picture:
    """Coverage with the next poses, projection uncertainty, and the residual field."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    assert fit.adjustment is not None and fit.uncertainty is not None
    size, pixels = fit.adjustment.camera.image_size, fit.adjustment.term.pixels
    extent = (0, size[0], size[1], 0)
    with plotting(13, map_height(size)) as figure:
        covered, sure, missed = figure.subplots(1, 3)
        counts = np.ma.masked_equal(corner_counts(pixels, size), 0)
        colour_scale(covered, covered.imshow(counts, extent=extent, cmap="summer_r", vmin=0), "corners")
        for number, pose in enumerate(fit.next_poses, 1):
            # A corner past the lens's valid field can land a million images away.
            outline = np.clip(pose.outline, np.negative(size), np.multiply(size, 2))
            covered.fill(*outline.T, fill=False, edgecolor="crimson", linewidth=1.5)
            if np.isfinite(outline).all():
                middle = np.clip(outline, 0, size).mean(axis=0)
                covered.text(*middle, str(number), color="crimson", size=13, ha="center", va="center", clip_on=True)
        frame_image(covered, size, "Coverage, and the next views")

        if np.isfinite(fit.uncertainty).any():
            drawn = sure.imshow(
                fit.uncertainty, extent=extent, cmap="magma_r", norm=LogNorm(), interpolation="bilinear"
            )
            colour_scale(sure, drawn, "px")
            assert drawn.colorbar is not None
            drawn.colorbar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            drawn.colorbar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            drawn.colorbar.ax.yaxis.set_minor_formatter(NullFormatter())
        frame_image(sure, size, "Projection uncertainty of far points")

        places, arrows = mean_field(pixels, fit.adjustment.residuals, size)
        frame_image(missed, size, "Mean residual")
        draw_arrows(missed, places, arrows, max(2 * fit.sigma, float(np.quantile(np.hypot(*arrows.T), 0.95))), "px")
        caption = "White cells hold no corner. Arrows that line up with their neighbours show what the model misses."
        return plot_picture(figure, caption)
