"""Times as tables write them: dates, and counts of any unit."""

import re
from datetime import UTC, datetime

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError, warn

DATE = r"\d{4}[-/]\d\d[-/]\d\d"
LATEST_UNIX_SECONDS = 1e10
_GPS_EPOCH = 315_964_800
SECONDS_A_WEEK = 604_800
# LAS counts its adjusted standard GPS time from this many seconds into GPS time.
LAS_TIME_ZERO = 1e9
# GPS time ran 13 s ahead of UTC from 1999, and one more from each of these Unix times: 2006, 2009, 2012, 2015, 2017.
_LEAP_SECONDS_IN_1999 = 13
_LEAPS = (1_136_073_600, 1_230_768_000, 1_341_100_800, 1_435_708_800, 1_483_228_800)
# Times are taken to be rounded if more than this share repeat, unless they step as finely as a computer's clock.
_MAX_REPEATED_SHARE = 0.2
_COARSEST_CLOCK_TICK = 0.02
_MAX_ROUNDED_DECIMALS = 3


def parse_date(text: str) -> float | None:
    """Unix seconds of an ISO 8601 date and time, which is UTC unless it names its offset. None for anything else."""
    if not re.match(rf"\s*{DATE}", text):
        return None
    try:
        moment = datetime.fromisoformat(text.strip().replace("/", "-").removesuffix("UTC").rstrip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        return None


def in_seconds(times: Floats) -> Floats:
    """Unix times in milli-, micro- or nanoseconds are told by their usual size, which one wild row does not change."""
    sizes = np.abs(times[np.isfinite(times) & (times != 0)])
    size = np.median(sizes) if len(sizes) else 0
    return times / next((unit for unit in (1, 1e3, 1e6) if size / unit < LATEST_UNIX_SECONDS), 1e9)


def unix_from_gps(weeks: Floats, seconds_of_week: Floats) -> Floats:
    gps = _GPS_EPOCH + weeks * SECONDS_A_WEEK + seconds_of_week
    leaps = np.array(_LEAPS) + _LEAP_SECONDS_IN_1999 + np.arange(1, len(_LEAPS) + 1)
    return gps - _LEAP_SECONDS_IN_1999 - np.searchsorted(leaps, gps, side="right")


def gps_from_unix(times: Floats) -> Floats:
    """Seconds since the start of GPS week 0."""
    return times - _GPS_EPOCH + _LEAP_SECONDS_IN_1999 + np.searchsorted(_LEAPS, times, side="right")


def require_unrounded(times: Floats, path: object) -> None:
    """Times that repeat with all their digits come from a clock that stuck, and get only a warning."""
    known = times[np.isfinite(times)]
    distinct, counts = np.unique(known, return_counts=True)
    repeated = len(known) - len(distinct)
    is_fine = len(distinct) > 1 and np.median(np.diff(distinct)) < _COARSEST_CLOCK_TICK
    if repeated <= max(_MAX_REPEATED_SHARE * len(known), 1) or is_fine:
        return
    problem = (
        f"{path}: many rows share a time: {counts.max()} have {distinct[counts.argmax()]:.15g}, and "
        f"{repeated} of {len(known)} repeat an earlier one."
    )
    if np.abs(distinct - distinct.round(_MAX_ROUNDED_DECIMALS)).max() > 1e-6:
        warn(f"{problem} Check the clock that stamped them.")
        return
    raise InputError(
        f"{problem} A spreadsheet rounds times when it saves them. "
        "Use the original file, or export the times with all their digits."
    )
