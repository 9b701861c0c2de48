"""Stereo depth against LiDAR depth, by range. Errors are kept as histograms, so a drive of any length adds up."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints

BAND_EDGES = (0, 5, 10, 20, 30, 50, 80)
# Errors in pixels of disparity, finest near zero.
_BIN_EDGES = np.sinh(np.linspace(-7, 7, 561)) / 10
_BIN_CENTRES = (_BIN_EDGES[1:] + _BIN_EDGES[:-1]) / 2
_SHAPE = (len(BAND_EDGES) - 1, 2, len(_BIN_CENTRES) + 1)
_GROSS_PIXELS = 3


@dataclass(frozen=True)
class BandError:
    """Stereo less LiDAR, over the LiDAR's ``points`` between two depths. ``matched`` is the share that stereo has.

    Biases are medians, errors are medians of the size, and ``gross`` is the share of matches over 3 px off.
    """

    near: float
    far: float
    points: int
    matched: float
    bias: float
    error: float
    bias_px: float
    error_px: float
    gross: float


def tally(stereo: Floats, lidar: Floats, focal_baseline: float) -> list[list[int]]:
    """The places and counts of the filled bins, for depths of the same points. A band's last bin counts its misses."""
    within = (lidar > 0) & (lidar < BAND_EDGES[-1])
    stereo, lidar = stereo[within], lidar[within]
    band = np.digitize(lidar, BAND_EDGES) - 1
    places = []
    for unit, errors in enumerate((stereo - lidar, focal_baseline * (1 / stereo - 1 / lidar))):
        bins = np.where(np.isnan(errors), len(_BIN_CENTRES), np.digitize(errors, _BIN_EDGES[1:-1]))
        places.append(np.ravel_multi_index((band, np.full_like(band, unit), bins), _SHAPE))
    return [part.tolist() for part in np.unique(np.concatenate(places), return_counts=True)]


def band_errors(tallies: list[list[list[int]]]) -> list[BandError]:
    counts = np.zeros(_SHAPE, np.int64)
    for places, added in tallies:
        counts.reshape(-1)[places] += np.array(added, np.int64)
    bands = []
    for near, far, band_counts in zip(BAND_EDGES, BAND_EDGES[1:], counts, strict=False):
        (metres, pixels), points = band_counts[:, :-1], int(band_counts[0].sum())
        if metres.any():
            medians = [_median(sizes, unit) for unit in (metres, pixels) for sizes in (_BIN_CENTRES, abs(_BIN_CENTRES))]
            gross = float(pixels[np.abs(_BIN_CENTRES) > _GROSS_PIXELS].sum() / pixels.sum())
            bias, error, bias_px, error_px = medians
            bands.append(
                BandError(near, far, points, float(metres.sum() / points), bias, error, bias_px, error_px, gross)
            )
    return bands


def _median(values: Floats, counts: Ints) -> float:
    return float(np.quantile(values, 0.5, weights=counts, method="inverted_cdf"))
