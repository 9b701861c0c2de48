"""A table's times, from one column or from several, as UTC seconds."""

import re
from typing import Literal, NamedTuple

import numpy as np

from rigcal.arrays import Floats
from rigcal.files.columns import Columns
from rigcal.files.headings import TIME
from rigcal.files.times import (
    DATE,
    DAY,
    EARLIEST_UNIX_SECONDS,
    GPS_EPOCH,
    SECONDS_A_WEEK,
    TimeScale,
    from_calendar,
    from_hhmmss,
    parse_time_of_day,
    unwrapped,
    utc_from,
)

_WEEK = "(gps_?)?week(_?(num(ber)?|no))?|wnc?"
_OF_GPS = "gps(_?time(_?stamp)?)?|time(_?stamp)?_gps|gpst"
_SECONDS_OF_WEEK = "(gps_?)?(i?_?tow|sow|(time|seconds?)_?of_?week|week_?seconds)"
_HHMMSS = "(.*_)?hhmmss.*"
# Best first: a message's own stamp comes before the time at which it was logged.
TIME_NAMES = (
    "(.*_)?header_stamp",
    "time",
    "time_?stamps?",
    "t|ts|stamp",
    "(utc|unix|epoch|posix|ros)(_?time(_?stamp)?)?|time(_?stamp)?_(utc|unix)|date_?time(_utc)?",
    "(host|system|sys)_?time(_?stamp)?",
    _OF_GPS,
    _SECONDS_OF_WEEK,
    _HHMMSS,
    "(n|nano|u)?sec(ond)?s?",
)
_PREFIX = "((utc|gps|gnss|time)_?)?"
_CALENDAR = (f"{_PREFIX}(year|yyyy)", f"{_PREFIX}month", f"{_PREFIX}day")
_CLOCK = (f"{_PREFIX}(hours?|hh|hr)", f"{_PREFIX}min(ute)?s?")
_SECOND = f"{_PREFIX}(sec(ond)?s?|ss?)"
_FRACTIONS = {
    f"{_PREFIX}(ms|msecs?|milli(s|sec(ond)?s?)?)": 1e-3,
    f"{_PREFIX}(us|usecs?|micro(s|sec(ond)?s?)?)": 1e-6,
    f"{_PREFIX}(nsecs?|nano(s|sec(ond)?s?)?)": 1e-9,
}
TIME_PART_NAMES = (_WEEK, *_CALENDAR, *_CLOCK)
# Whole numbers that step by this much or more count milliseconds, as no motion sensor is so slow.
_SLOWEST_STEP = 5
# A step over a minute's end is an ordinary one if it is within this many usual ones.
_ORDINARY_STEPS = 3


class Times(NamedTuple):
    """``form`` says how the ``columns`` were taken."""

    seconds: Floats
    columns: list[int]
    form: str


class _Counted(NamedTuple):
    """On the log's own time scale. A count with a ``period`` does not say which day or week it is of."""

    seconds: Floats
    columns: list[int]
    form: str
    scale: Literal["utc", "gps"] = "utc"
    period: int = 0


def read_times(
    table: Columns, names: tuple[str, ...] = TIME_NAMES, scale: TimeScale | None = None, near: float = 0
) -> Times | None:
    """``scale`` overrules what the headings suggest. ``near`` is a time within the recording, or zero."""
    with np.errstate(all="ignore"):
        counted = _counted(table, names)
        if counted is None:
            return None
        if scale and not counted.period:
            counted = _on_epoch(counted, scale, near)
        seconds, scale = counted.seconds, scale or counted.scale
        if counted.period:
            start = GPS_EPOCH if counted.period == SECONDS_A_WEEK else 0
            seconds = unwrapped(seconds, counted.period)
            if near > EARLIEST_UNIX_SECONDS:
                seconds = seconds + start + counted.period * np.round((near - start - _usual(seconds)) / counted.period)
        if _usual(seconds) < EARLIEST_UNIX_SECONDS:
            return Times(seconds, counted.columns, f"{counted.form}, with no date")
        return Times(utc_from(seconds, scale), counted.columns, f"{counted.form}, in {scale.upper()} time")


def _counted(table: Columns, names: tuple[str, ...]) -> _Counted | None:
    matches, date = table.matching(*names), table.find("((utc|gps)_?)?date")
    if split := _from_parts(table, matches):
        return _on_date(table, split, date)
    if len(matches) == 2 and (parts := _whole_and_fraction(table, matches)):
        return parts
    column = table.find(*names)
    if column is None:
        return _from_text(table, date, None) if date is not None and table.holds_dates(date) else None
    if table.holds_dates(column):
        return _from_text(table, column, date)
    if (week := table.find(_WEEK)) is not None and (of_week := _from_week(table, week, column)):
        return of_week
    if _holds_hhmmss(table, column):
        seconds = from_hhmmss(table.numbers(column))
        return _on_date(table, _Counted(seconds, [column], "hhmmss", _scale_of(table, column), DAY), date)
    if re.fullmatch(_SECONDS_OF_WEEK, table.headings[column].name):
        return _Counted(_seconds_of_week(table, column), [column], "seconds of the week", "gps", SECONDS_A_WEEK)
    counted = _Counted(
        table.seconds(column), [column], f"a count of {table.headings[column].unit or 's, or its parts'}"
    )
    repeats = _usual(np.diff(counted.seconds)) == 0
    return _with_fraction(table, counted) if repeats else counted


def _from_text(table: Columns, column: int, date: int | None) -> _Counted:
    cells, scale = table.text(column), _scale_of(table, column)
    if not re.match(r"\d\d?:", table.first_text(column)):
        return _Counted(table.dates(column, cells), [column], "a date and time", scale)
    if date is not None:
        cells = [f"{day} {time}" for day, time in zip(table.text(date), cells, strict=True)]
        return _Counted(table.dates(column, cells), [date, column], "a date and time", scale)
    seconds = table.parsed(column, cells, map(parse_time_of_day, cells), "a time of day like 12:00:00.5")
    return _Counted(seconds, [column], "a time of day", scale, DAY)


def _from_parts(table: Columns, matches: list[int]) -> _Counted | None:
    """Hours, minutes and seconds in a column each, unless another column holds the whole time."""
    clock, second = table.find_all(_CLOCK), _by_words(table, _SECOND)
    parts = [second, *(_by_words(table, name) for name in _FRACTIONS)]
    if clock is None or second is None or not set(matches) <= set(parts):
        return None
    hours, minutes = map(table.numbers, clock)
    seconds, scale = 3600 * hours + 60 * minutes + table.numbers(second), _scale_of(table, clock[0])
    if calendar := table.find_all(_CALENDAR):
        seconds = seconds + from_calendar(*map(table.numbers, calendar))
        return _with_fraction(table, _Counted(seconds, [*calendar, *clock, second], "a date in parts", scale))
    return _with_fraction(table, _Counted(seconds, [*clock, second], "a time of day in parts", scale, DAY))


def _by_words(table: Columns, name: str) -> int | None:
    """In ``UTC_Second``, the last word is not only a unit."""
    spelt = [(heading.name, f"{heading.name}_{heading.unit}") for heading in table.headings]
    return next((at for at, texts in enumerate(spelt) if any(re.fullmatch(name, text) for text in texts)), None)


def _with_fraction(table: Columns, counted: _Counted) -> _Counted:
    for name, size in _FRACTIONS.items():
        column = _by_words(table, name)
        if column is not None and column not in counted.columns and not (counted.seconds % 1 > 0).any():
            fraction = size * table.numbers(column)
            if _usual(np.abs(fraction)) < 1:
                return counted._replace(seconds=counted.seconds + fraction, columns=[*counted.columns, column])
    return counted


def _whole_and_fraction(table: Columns, columns: list[int]) -> _Counted | None:
    (small, fraction), (large, whole) = sorted((table.unit(column, TIME) or 1, column) for column in columns)
    if small == large or large != 1 or (table.numbers(fraction) * small >= 1).any():
        return None
    return _Counted(
        table.numbers(whole) + table.numbers(fraction) * small, [whole, fraction], "seconds and their parts"
    )


def _on_date(table: Columns, counted: _Counted, date: int | None) -> _Counted:
    if not counted.period or date is None or not re.fullmatch(DATE, table.first_text(date)):
        return counted
    seconds = counted.seconds + table.dates(date, table.text(date))
    return counted._replace(seconds=seconds, columns=[date, *counted.columns], period=0)


def _from_week(table: Columns, week: int, column: int) -> _Counted | None:
    """The week goes with the GPS time, if there are several. A column that holds Unix times needs none."""
    if _usual(table.numbers(column)) > EARLIEST_UNIX_SECONDS and _usual(table.seconds(column)) > EARLIEST_UNIX_SECONDS:
        return None
    of_gps = None if column in table.named else table.find(_SECONDS_OF_WEEK, _OF_GPS)
    column = column if of_gps is None else of_gps
    seconds = GPS_EPOCH + SECONDS_A_WEEK * table.numbers(week) + _seconds_of_week(table, column)
    is_utc = "utc" in f"{table.label(column)} {table.headings[column].name}".lower()
    return _Counted(seconds, [week, column], "a GPS week and the time in it", "utc" if is_utc else "gps")


def _seconds_of_week(table: Columns, column: int) -> Floats:
    if table.unit(column, TIME):
        return table.seconds(column)
    values = table.numbers(column)
    is_coarse = not (values % 1 > 0).any() and _usual(np.diff(values)) >= _SLOWEST_STEP
    units = (1e3, 1e6, 1e9) if is_coarse else (1, 1e3, 1e6, 1e9)
    return values / next((unit for unit in units if _usual(values) / unit <= SECONDS_A_WEEK), 1)


def _holds_hhmmss(table: Columns, column: int) -> bool:
    """By its heading, or as it skips from 59 to 100 within one ordinary step."""
    heading = table.headings[column]
    if re.fullmatch(_HHMMSS, heading.name) or re.fullmatch(_HHMMSS, heading.unit):
        return True
    values = table.numbers(column)
    values = values[np.isfinite(values)]
    seconds = from_hhmmss(values)
    if heading.unit or np.isnan(seconds).any():
        return False
    steps = np.diff(seconds) % DAY
    over_minute = steps[np.diff(values // 100) != 0]
    return bool(len(over_minute)) and _usual(over_minute) <= _ORDINARY_STEPS * _usual(steps) < _SLOWEST_STEP


def _on_epoch(counted: _Counted, scale: TimeScale, near: float) -> _Counted:
    """A plain count on a stated scale is of the week, or from GPS week 0, where that brings it nearer to ``near``."""
    usual = _usual(counted.seconds)
    if 0 <= usual <= SECONDS_A_WEEK:
        return counted._replace(form="seconds of the week", period=SECONDS_A_WEEK)
    if scale == "gps" and abs(usual + GPS_EPOCH - near) < abs(usual - near):
        return counted._replace(seconds=counted.seconds + GPS_EPOCH, form="seconds since GPS week 0")
    return counted


def _scale_of(table: Columns, column: int) -> Literal["utc", "gps"]:
    label = table.label(column).lower()
    return "gps" if "gps" in label and "utc" not in label else "utc"


def _usual(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 0.0
