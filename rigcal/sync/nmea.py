"""The time in an NMEA sentence."""

from math import isnan

from rigcal.files.times import DAY
from rigcal.sensors.nmea import parse_sentence


def nmea_time(sentence: str, host_time: float) -> float | None:
    """Unix seconds from any talker's RMC, GGA or ZDA; None if the sentence is damaged or the receiver has no fix.

    GGA has no date, and takes the host's.
    """
    parsed = parse_sentence(sentence)
    if parsed is None or parsed.is_void or isnan(parsed.time):
        return None
    return unwrap_near(parsed.time, host_time, DAY) if parsed.kind == "GGA" else parsed.time


def unwrap_near(counter: float, near: float, modulus: float) -> float:
    """The time closest to ``near`` at which a counter that wraps every ``modulus`` seconds reads ``counter``."""
    return counter + modulus * round((near - counter) / modulus)
