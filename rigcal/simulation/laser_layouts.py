"""Where a Velodyne's lasers point and when they fire."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import yaml

from rigcal.arrays import Floats

_RETURNS_A_PACKET = 384


@dataclass(frozen=True, eq=False)
class LaserLayout:
    """By laser, in the packets' order. All fire once in ``cycle`` seconds, each after its delay.

    ``azimuths`` count anticlockwise from the rotor's, and a beam leaves the axis at its height.
    """

    product: int
    range_step: float
    cycle: float
    delays: Floats
    elevations: Floats
    azimuths: Floats
    heights: Floats

    @property
    def cycles_a_packet(self) -> int:
        return _RETURNS_A_PACKET // len(self.elevations)


def _vlp16() -> LaserLayout:
    elevations = np.radians([-15, 1, -13, 3, -11, 5, -9, 7, -7, 9, -5, 11, -3, 13, -1, 15])
    # The beams cross this far in front of the axis.
    heights = -0.04191 * np.tan(elevations)
    return LaserLayout(0x22, 0.002, 55.296e-6, 2.304e-6 * np.arange(16), elevations, np.zeros(16), heights)


VLP16 = _vlp16()


@cache
def vls128() -> LaserLayout:
    """Its lasers fire in groups of eight, with a rest half way. Their table is the one that velodyne-decoder ships."""
    from velodyne_decoder import Calibration, Model

    lasers = yaml.safe_load(Calibration.default_calibs[Model.VLS128].to_string())["lasers"]
    keys = ("vert_correction", "rot_correction", "vert_offset_correction")
    elevations, azimuths, heights = (np.array([laser[key] for laser in lasers]) for key in keys)
    groups = np.arange(128) // 8
    return LaserLayout(0xA1, 0.004, 53.3e-6, 2.665e-6 * (groups + groups // 8), elevations, azimuths, heights)
