"""What an NMEA 0183 sentence says of the time and the place."""

from datetime import UTC, datetime
from math import nan
from typing import NamedTuple

from rigcal.files.times import EARLIEST_UNIX_SECONDS

# GGA's qualities that are no measurement: no fix, and a position that was typed in.
NO_FIX_QUALITIES = (0, 7)


class Sentence(NamedTuple):
    """``time`` is Unix time for RMC and ZDA, and seconds of the day for GGA, which alone has the other fields.

    ``geodetic`` is in degrees, and metres over the ellipsoid. What the sentence leaves out is NaN.
    """

    kind: str
    time: float
    is_void: bool
    quality: float = nan
    geodetic: tuple[float, float, float] = (nan, nan, nan)


def parse_sentence(text: str) -> Sentence | None:
    """Any talker's GGA, RMC or ZDA. None for another sentence, or a damaged one."""
    import pynmea2

    try:
        fix = pynmea2.parse(text.strip())
        kind = fix.sentence_type
        if kind == "GGA":
            quality = float(fix.gps_qual or 0)
            of_day = datetime.combine(datetime(1970, 1, 1), fix.timestamp, UTC).timestamp() if fix.timestamp else nan
            if quality in NO_FIX_QUALITIES:
                return Sentence(kind, of_day, True, quality)
            # GGA's height is above the geoid, whose own height is added back.
            height = float(fix.altitude) + float(fix.geo_sep or 0)
            return Sentence(kind, of_day, False, quality, (fix.latitude, fix.longitude, height))
        if kind in ("RMC", "ZDA"):
            time = datetime.combine(fix.datestamp, fix.timestamp, UTC).timestamp()
            # A receiver counts from 1980 until it has the date.
            return Sentence(kind, time, time < EARLIEST_UNIX_SECONDS or (kind == "RMC" and fix.status != "A"))
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        pass
    return None
