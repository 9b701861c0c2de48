"""When a LiDAR's beam crossed a camera's view. A sweep takes 100 ms, so its stamp alone pairs the wrong frame."""

from collections.abc import Callable

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan

_PROBES = 5
_SEAM = 0.03
_LONGEST_REVOLUTION = 0.25
_AGREEMENT = 0.01
_NEAREST_SHARE = 0.01


def view_azimuth(lidar_from_camera: Transform) -> float:
    x, y, _ = lidar_from_camera.rotation[:, 2]
    return float(np.arctan2(y, x))


def crossing_time(scan: Scan, azimuth: float) -> float:
    """The time of the points that lie nearest to this direction; NaN if they have no times."""
    if scan.time is None or not len(scan):
        return np.nan
    x, y = scan.points[:, 0], scan.points[:, 1]
    off_axis = -(x * np.cos(azimuth) + y * np.sin(azimuth)) / np.maximum(np.hypot(x, y), 1e-9)
    nearest = scan.time[off_axis <= np.quantile(off_axis, _NEAREST_SHARE)]
    return float(np.quantile(nearest, 0.5, method="lower"))


def on_one_side(delays: Floats, period: float) -> Floats:
    """A view that lies on the cut is crossed as a scan begins and as it ends. Every scan must count the first."""
    early, late = delays < _SEAM * period, delays > (1 - _SEAM) * period
    return delays - period * late if period < _LONGEST_REVOLUTION and early.any() else delays


def measure_delays(read: Callable[[int], Scan], times: Floats, azimuth: float) -> Floats:
    """Each scan's crossing less its time. Most drivers cut at a fixed angle, and then a few scans tell it for all."""

    def delay(index: int) -> float:
        try:
            return crossing_time(read(index), azimuth) - times[index]
        except InputError:
            return np.nan  # whoever reads the scan for its points will name it

    # Neighbours as well as distant scans, as a cut that wanders can come round to the same angle.
    probes = np.unique([*np.linspace(0, len(times) - 1, _PROBES).astype(int)[1:-1], min(1, len(times) - 1)])
    delays = np.array([delay(index) for index in probes.tolist()])
    delays = delays[np.isfinite(delays)]
    if not len(delays):
        return np.zeros(len(times))
    if np.ptp(delays) < _AGREEMENT:
        return np.full(len(times), np.median(delays))
    return np.nan_to_num([delay(index) for index in range(len(times))], nan=float(np.median(delays)))
