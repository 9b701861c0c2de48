"""Times as tables write them: dates, and counts of any unit."""

import re
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError, warn

DATE = r"\d{4}[-/]\d\d[-/]\d\d"
LATEST_UNIX_SECONDS = 1e10
# A clock that reads less was never set, or counts from something else.
EARLIEST_UNIX_SECONDS = 9e8
GPS_EPOCH = 315_964_800
DAY = 86_400
_TAI_AHEAD_OF_GPS = 19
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
_YEARS = (1970, 2200)

TimeScale = Literal["utc", "gps", "tai"]


def parse_date(text: str) -> float | None:
    """Unix seconds of an ISO 8601 date and time, which is UTC unless it names its offset. None for anything else."""
    if not re.match(rf"\s*{DATE}", text):
        return None
    try:
        moment = datetime.fromisoformat(text.strip().replace("/", "-").removesuffix("UTC").rstrip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def parse_time_of_day(text: str) -> float | None:
    """The seconds since midnight of ``12:00:00.5``."""
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d):([0-6]\d([.,]\d+)?)Z?", text)
    return found and 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))


def from_hhmmss(values: Floats) -> Floats:
    """The seconds since midnight; NaN for a number that is no such time."""
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    is_time = (hours >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    return np.where(is_time, 3600 * hours + 60 * minutes + seconds, np.nan)


def from_calendar(years: Floats, months: Floats, days: Floats) -> Floats:
    """The Unix time of each day's start; NaN for no date. A year of two digits is from 2000."""
    years = np.where(years < 100, years + 2000, years)
    is_date = (years >= _YEARS[0]) & (years < _YEARS[1]) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)
    since_1970 = np.where(is_date, 12 * (years - 1970) + months - 1, 0).astype(int).astype("datetime64[M]")
    return np.where(is_date, since_1970.astype("datetime64[s]").astype(float) + DAY * (days - 1), np.nan)


def unwrapped(times: Floats, period: float) -> Floats:
    """Of a count that starts again each ``period``, and may have NaN in it."""
    known, result = np.isfinite(times), times.copy()
    result[known] = np.unwrap(times[known], period=period)
    return result


def in_seconds(times: Floats) -> Floats:
    """Unix times in milli-, micro- or nanoseconds are told by their usual size, which one wild row does not change."""
    sizes = np.abs(times[np.isfinite(times) & (times != 0)])
    size = np.median(sizes) if len(sizes) else 0
    return times / next((unit for unit in (1, 1e3, 1e6) if size / unit < LATEST_UNIX_SECONDS), 1e9)


def utc_from(times: Floats, scale: TimeScale) -> Floats:
    """Unix times, from the seconds since 1970 that a clock on this scale shows."""
    if scale == "utc":
        return times
    gps = times - _TAI_AHEAD_OF_GPS if scale == "tai" else times
    leaps = np.array(_LEAPS) + _LEAP_SECONDS_IN_1999 + np.arange(1, len(_LEAPS) + 1)
    return gps - _LEAP_SECONDS_IN_1999 - np.searchsorted(leaps, gps, side="right")


def gps_from_unix(times: Floats) -> Floats:
    """Seconds since the start of GPS week 0."""
    return times - GPS_EPOCH + _LEAP_SECONDS_IN_1999 + np.searchsorted(_LEAPS, times, side="right")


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
