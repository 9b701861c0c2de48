"""The time in an NMEA sentence."""

from datetime import UTC, datetime

DAY = 86400


def nmea_time(sentence: str, host_time: float) -> float | None:
    """Unix seconds from any talker's RMC, GGA or ZDA; None if the sentence is damaged or the receiver has no fix.

    GGA has no date, and takes the host's.
    """
    import pynmea2

    try:
        fix = pynmea2.parse(sentence.strip())
        kind = fix.sentence_type
        if kind == "ZDA" or (kind == "RMC" and fix.status == "A"):
            return datetime.combine(fix.datestamp, fix.timestamp, UTC).timestamp()
        if kind == "GGA" and fix.gps_qual:
            of_day = datetime.combine(datetime(1970, 1, 1), fix.timestamp, UTC).timestamp()
            return unwrap_near(of_day, host_time, DAY)
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        pass
    return None


def unwrap_near(counter: float, near: float, modulus: float) -> float:
    """The time closest to ``near`` at which a counter that wraps every ``modulus`` seconds reads ``counter``."""
    return counter + modulus * round((near - counter) / modulus)
