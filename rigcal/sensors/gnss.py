"""What a sensor reports of the GNSS receiver that steers its clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

# "unreported" is for firmware that follows the pulse without saying so.
PpsState = Literal["absent", "synchronising", "locked", "error", "unreported"]


@dataclass(frozen=True, slots=True)
class GnssReport:
    """A report that arrived during the sample with this index. ``sentence`` is the latest NMEA sentence, or empty."""

    sample: int
    host_time: float
    device_time: float
    state: PpsState
    sentence: str = ""


@dataclass(frozen=True)
class GnssLog:
    """Reports in order; one that repeats the last may be left out.

    ``steps`` holds, by the index of the sample during which it happened, the seconds by which the clock was set ahead.
    """

    reports: Sequence[GnssReport]
    steps: Mapping[int, float] = field(default_factory=dict)
