"""The report of ``rigcal depth``."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from rigcal.arrays import Image
from rigcal.fusion.pictures import LEVELS_A_METRE, range_colours
from rigcal.fusion.range_errors import BandError
from rigcal.fusion.stereo_depth import StereoPair
from rigcal.report.page import Page, Picture, Section, Table
from rigcal.report.pictures import photo_picture, plot_picture, plotting
from rigcal.verdict import Verdict


def depth_page(
    verdict: Verdict,
    cameras: tuple[str, str],
    pair: StereoPair,
    pairs: int,
    matched: float,
    bands: Sequence[BandError],
    sample: tuple[Image, Image],
) -> Page:
    """``sample`` is one rectified image and its 16-bit depth image."""
    ideal = pair.ideal
    summary = Table(
        ["cameras", "pairs", "pixels with a depth, %", "baseline, m", "focal length, px", "centre, px"],
        [[" and ".join(cameras), pairs, 100 * matched, pair.baseline, ideal.fx, [ideal.cx, ideal.cy]]],
    )
    sections = [Section("The rectified pair", [summary, *_sample_pictures(cameras[0], *sample)])]
    if bands:
        sections.append(Section("Against the LiDAR", [_band_table(bands), _band_plot(bands, ideal.fx * pair.baseline)]))
    rectified = {
        "image_size": ideal.image_size,
        "matrix": ideal.matrix,
        "baseline": pair.baseline,
        "disparity_shift": pair.disparity_offset,
        "camera_from_rectified": pair.first_from_rectified.matrix,
    }
    figures = {"cameras": cameras, "pairs": pairs, "matched": matched, "rectified": rectified}
    return Page("Stereo depth", verdict, sections, figures | {"against_lidar": [asdict(band) for band in bands]})


def _sample_pictures(camera: str, image: Image, levels: Image) -> list[Picture]:
    pictures = [photo_picture(image, f"{camera}, rectified")]
    if levels.any():
        metres = np.where(levels > 0, levels / LEVELS_A_METRE, np.nan)
        near, far = np.nanpercentile(metres, (1, 99)) * (1, 1.01)
        caption = f"Depth, from red at {near:.1f} m to blue at {far:.1f} m. Black has no match."
        pictures.append(photo_picture(range_colours(metres, near, far), caption))
    return pictures


def _band_table(bands: Sequence[BandError]) -> Table:
    return Table(
        ["depth, m", "points", "matched, %", "bias, m", "error, m", "bias, px", "error, px", "over 3 px, %"],
        [
            [f"{b.near} to {b.far}", b.points, 100 * b.matched, b.bias, b.error, b.bias_px, b.error_px, 100 * b.gross]
            for b in bands
        ],
        "Stereo less LiDAR, on the points that the camera sees. Bias is the median, and error the median size.",
    )


def _band_plot(bands: Sequence[BandError], focal_baseline: float) -> Picture:
    middles = np.array([(band.near + band.far) / 2 for band in bands])
    with plotting() as figure:
        axes = figure.add_subplot(xlabel="depth, m", ylabel="stereo less LiDAR, m")
        axes.plot(middles, [band.error for band in bands], "o-", label="median size")
        axes.plot(middles, [band.bias for band in bands], "s-", label="median")
        axes.plot(middles, 0.5 * middles**2 / focal_baseline, ":", color="grey", label="half a pixel of disparity")
        axes.legend()
        return plot_picture(figure, "The error in depth grows with its square.")
