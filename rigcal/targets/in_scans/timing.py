"""When the beam crossed a board."""

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.models.scan import Scan

# In seconds. A board across the seam of a sweep is half from its start and half from its end.
MAX_CROSSING = 0.04
_TIMED_POINTS = 30


def crossing_time(scan: Scan, points: Floats) -> float | None:
    """The mean time of the scan's returns along these points' rays. None for a board across the seam."""
    assert scan.time is not None
    times = scan.time[(unit(points[:: len(points) // _TIMED_POINTS + 1]) @ unit(scan.points).T).argmax(axis=1)]
    return float(times[0] + np.mean(times - times[0])) if np.ptp(times) < MAX_CROSSING else None
