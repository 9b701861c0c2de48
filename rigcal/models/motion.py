"""What motion sensors record, other than poses."""

from dataclasses import dataclass
from typing import Literal

from rigcal.arrays import Floats

STANDARD_GRAVITY = 9.80665

# What a frame's sensor records: rates and accelerations, poses, or positions alone.
MotionKind = Literal["imu", "ins", "gnss"]


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """At rising times and along the IMU's axes: angular rates in rad/s, and specific forces in m/s^2 (up, at rest)."""

    times: Floats
    rates: Floats
    forces: Floats


@dataclass(frozen=True, eq=False)
class Fixes:
    """An antenna's positions at rising times, in metres along any right-handed axes."""

    times: Floats
    positions: Floats
