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
            return nearest_turn(of_day, host_time, DAY)
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        pass
    return None


def nearest_turn(counter: float, near: float, turn: float) -> float:
    """The time closest to ``near`` at which a counter that wraps every ``turn`` seconds reads ``counter``."""
    return counter + turn * round((near - counter) / turn)
