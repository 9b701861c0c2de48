"""Which clock times a topic: its headers' stamps, or the recorder's log.

A topic's lag is its time of logging less its stamp. On the recorder's own clock that is a small delay.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.config.values import AnyCase
from rigcal.files.schema import Schema
from rigcal.files.times import DAY, EARLIEST_UNIX_SECONDS
from rigcal.verdict import Finding

ClockChoice = Literal["auto", "header", "log"]

# Seconds of lag that delivery explains; and beyond them, those that a slow computer or a clock might.
_USUAL_LAGS = (-0.15, 0.6)
_POSSIBLE_LAGS = (-1.0, 2.0)
# An estimator may publish its poses so late.
_MAX_POSE_LAG = 10.0
# A message whose lag is so far from its topic's was stamped before the clock was set, or not at all.
_STRAY_LAG = 15.0
# What these time scales have run ahead of UTC since 2017. Drivers also take the leap seconds off a time that has none.
_LEAPS = {37: "as PTP's TAI does", 18: "as GPS time does", -37: "by TAI's leap seconds", -18: "by GPS's leap seconds"}
_PACE_TOLERANCE = 0.25
_LOG_JITTER = 0.2
_LEAST_LAG_QUANTILE = 0.1


class ClockOptions(Schema):
    clock: Annotated[ClockChoice, AnyCase] = "auto"


@dataclass(frozen=True, eq=False)
class Timing:
    """``times`` are on the host's clock. Where ``is_logged``, they are when each message was complete."""

    times: Floats
    is_logged: bool = False
    finding: Finding | None = None


def log_lag(topics: Iterable[tuple[Floats, Floats]]) -> float:
    """How far the log itself is late, given each sensor's stamps and times of logging.

    It is zero if any sensor agrees with the log. If none does, the bag was converted or recorded again from a replay,
    and the stamps that most sensors share tell the time.
    """
    lags = []
    for stamps, log_times in topics:
        lag = _least_lag(stamps, log_times)
        if _within(lag, _USUAL_LAGS) or _leap(lag):
            return 0.0
        if _is_running(stamps) and _is_set(stamps, lag):
            lags.append(lag)
    # Of equals, the latest: a sensor on TAI or GPS time is ahead of the others.
    return max(lags, key=lambda lag: (sum(_within(other - lag, _POSSIBLE_LAGS) for other in lags), lag), default=0.0)


def choose_timing(
    topic: str, stamps: Floats, log_times: Floats, late_by: float, choice: ClockChoice, is_pose: bool
) -> Timing:
    """``late_by`` is the bag's ``log_lag``."""
    if choice != "auto":
        return Timing(log_times, True) if choice == "log" else Timing(stamps)
    if not _is_running(stamps):
        return Timing(
            log_times - late_by, True, _note(f"{topic}: its stamps never change, so the log's times are used.")
        )
    if not _keeps_pace(log_times, stamps):
        return Timing(stamps)
    lag = _least_lag(stamps, log_times) - late_by
    if leap := _leap(lag):
        message = f"{topic}: its stamps run {_apart(-leap)} the log, {_LEAPS[leap]}. That was taken out."
        return Timing(_without_strays(stamps, log_times)[0] - leap, False, _note(message))
    if not _within(lag, (_POSSIBLE_LAGS[0], _MAX_POSE_LAG) if is_pose else _POSSIBLE_LAGS):
        is_dated = np.median(stamps) > EARLIEST_UNIX_SECONDS
        cause = f"run {_apart(lag)} the log" if is_dated else "count from the sensor's start"
        return Timing(log_times - late_by, True, _note(f"{topic}: its stamps {cause}, so the log's times are used."))
    times, strays = _without_strays(stamps, log_times)
    if not _within(lag, _USUAL_LAGS):
        message = f"{topic}: its stamps run {_apart(lag)} the log. They are used as they are."
        advice = "If the sensor's clock was off, set 'options: {clock: log}'; if not, 'header'."
        return Timing(times, False, Finding("warning", "stamp_clock", message, advice))
    if strays:
        return Timing(times, False, _note(f"{topic}: {strays} stamps are on another clock; the log places those."))
    if late_by:
        message = f"{topic}: its stamps run {_apart(late_by)} the log, as after a replay. The stamps are used."
        return Timing(times, False, _note(message))
    return Timing(times)


def _note(message: str) -> Finding:
    return Finding("note", "stamp_clock", message, "To choose the clock, set 'options: {clock: header}' or 'log'.")


def _apart(lag: float) -> str:
    size = f"{abs(lag) / DAY:,.0f} days" if abs(lag) > 2 * DAY else f"{round(abs(lag), 2):g} s"
    return f"{size} {'behind' if lag > 0 else 'ahead of'}"


def _within(lag: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= lag <= bounds[1]


def _leap(lag: float) -> int:
    return next((leap for leap in _LEAPS if _within(lag + leap, _USUAL_LAGS)), 0)


def _least_lag(stamps: Floats, log_times: Floats) -> float:
    """A recorder that falls behind adds to the lag, so the low end is the clock's."""
    lags = log_times - stamps
    return float(np.quantile(lags[~_strays(lags)], _LEAST_LAG_QUANTILE))


def _strays(lags: Floats) -> Bools:
    return np.abs(lags - np.quantile(lags, 0.5, method="lower")) > _STRAY_LAG


def _without_strays(stamps: Floats, log_times: Floats) -> tuple[Floats, int]:
    lags = log_times - stamps
    strays = _strays(lags)
    return np.where(strays, log_times - np.median(lags[~strays]), stamps), int(strays.sum())


def _is_running(stamps: Floats) -> bool:
    return len(stamps) == 1 or bool(np.ptp(stamps))


def _keeps_pace(log_times: Floats, stamps: Floats) -> bool:
    """A converter that logs as fast as it writes, or a slowed simulation, leaves a log that tells nothing."""
    stride = max(len(stamps) // 4, 1)
    if len(stamps) <= stride:
        return True
    logged, stamped = (np.median(times[stride:] - times[:-stride]) for times in (log_times, stamps))
    return bool(stamped <= 0 or abs(logged - stamped) < _PACE_TOLERANCE * stamped + _LOG_JITTER)


def _is_set(stamps: Floats, lag: float) -> bool:
    """A clock that nobody set starts from zero, or from some New Year long ago."""
    middle = float(np.median(stamps))
    is_new_year = datetime.fromtimestamp(middle, UTC).timetuple().tm_yday == 1
    return middle > EARLIEST_UNIX_SECONDS and not (is_new_year and lag > 365 * DAY)
