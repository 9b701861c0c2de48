"""The clock of a LiDAR that counts the seconds past the hour, and locks that count to the GNSS pulse."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from rigcal.arrays import Bools, Floats, robust_sigma
from rigcal.sensors.gnss import GnssLog, GnssReport
from rigcal.sync.clock import CRYSTAL_TOLERANCE, Clock, Stamps, follow_host, host_offset_at
from rigcal.sync.nmea import nmea_time, unwrap_near

HOUR = 3600
# A sentence names a pulse that has passed, and stays in the packets until the next one comes.
_SENTENCE_AGE = (-1, 5)
# A count this near the host's was set by a receiver, though no sentence shows it.
_NEAR_HOST = 30
_LOCKED_ERROR = 2e-6
# The clock is set on a pulse, up to a second or two from the report that says so.
_SETTING_DELAY = 2.0
# A step larger than this many crystal tolerances can explain was no drift.
_MAX_DRIFT_IN_TOLERANCES = 10


def follow_lock(stamps: Stamps, log: GnssLog) -> Clock | None:
    """None if the sensor was never locked."""
    states = lock_states(log, len(stamps.host))
    locked = np.array(states) == "locked"
    if stamps.device is None or not locked.any():
        return None
    told = _times_told([report for report in log.reports if report.state in ("locked", "unreported")])
    utc = _counted_utc(stamps.device, stamps.host, locked, told)
    reference = Clock("pps", utc[locked], stamps.host[locked], _LOCKED_ERROR)
    errors = [_LOCKED_ERROR]
    for start, stop, state in runs(locked.tolist()):
        if not state:
            errors.append(_bridge(utc, start, stop, stamps.host, log.steps, reference))
    return Clock("pps", utc, stamps.host, max(errors), host_checked=bool(told), lock=states)


def lock_states(log: GnssLog, count: int) -> tuple[str, ...]:
    """Each sample's state at its start. Firmware that reports none counts as locked while it follows the sentences."""
    states = [report.state if report.state != "unreported" else _implied_state(report) for report in log.reports]
    latest = np.searchsorted([report.sample for report in log.reports], np.arange(count)) - 1
    return tuple(states[index] for index in latest.clip(0))


def runs(values: Sequence[object]) -> list[tuple[int, int, object]]:
    """The start, stop and value of each stretch of equal values."""
    found: list[tuple[int, int, object]] = []
    for value, run in groupby(values):
        start = found[-1][1] if found else 0
        found.append((start, start + len(list(run)), value))
    return found


def _implied_state(report: GnssReport) -> str:
    return "locked" if _times_told([report]) else "absent"


def _times_told(reports: Sequence[GnssReport]) -> list[tuple[int, float]]:
    """For each report whose sentence agrees with the count: its sample, and UTC less the host's time."""
    told = []
    for report in reports:
        pulse = nmea_time(report.sentence, report.host_time) if report.sentence else None
        if pulse is not None:
            utc = unwrap_near(report.device_time, pulse, HOUR)
            if _SENTENCE_AGE[0] <= utc - pulse <= _SENTENCE_AGE[1]:
                told.append((report.sample, utc - report.host_time))
    return told


def _counted_utc(counter: Floats, host: Floats, locked: Bools, told: list[tuple[int, float]]) -> Floats:
    """The count in its hour. The hour is the one nearest to a rough UTC, so a late sentence cannot misplace it."""
    if told:
        rough = host + np.interp(np.arange(len(host)), *np.transpose(told))
    else:
        lead = float(np.median((host - counter)[locked][:50] % HOUR))
        lead = unwrap_near(lead, 0, HOUR)
        # With the pulse alone the count ticks on the second, but which second it is only the host can say.
        counter, rough = counter + (0 if abs(lead) < _NEAR_HOST else round(lead)), host
    return counter + HOUR * np.round((rough - counter) / HOUR)


def _bridge(utc: Floats, start: int, stop: int, host: Floats, steps: Mapping[int, float], reference: Clock) -> float:
    """Mend ``utc`` over a stretch without lock, and return the error to expect there."""
    stretch = slice(start, stop)
    error = _undo_drift(utc, start, stop, steps) if start else np.inf
    free = follow_host(Stamps(host[stretch], utc[stretch]), None)
    offset = host_offset_at(np.concatenate([free.utc, reference.host]), reference)
    assert offset is not None
    by_host = free.utc - offset[: stop - start]
    jitter = max(reference.jitter, robust_sigma(free.host - free.utc))
    if start and np.abs(utc[stretch] - by_host).max() < 3 * jitter + CRYSTAL_TOLERANCE:
        return error
    utc[stretch] = by_host
    return jitter + CRYSTAL_TOLERANCE


def _undo_drift(utc: Floats, start: int, stop: int, steps: Mapping[int, float]) -> float:
    """When the lock returns the clock is set, by as much as it had drifted at a steady rate since it was lost."""
    lost, end = utc[start - 1], utc[stop - 1]
    near_end = [sample for sample in steps if sample >= start and abs(utc[sample] - end) < _SETTING_DELAY]
    if stop == len(utc) or not near_end:
        return CRYSTAL_TOLERANCE * abs(end - lost)
    last = max(near_end, key=lambda sample: abs(steps[sample]))
    duration = utc[last] - utc[start]
    if not abs(steps[last]) < _MAX_DRIFT_IN_TOLERANCES * CRYSTAL_TOLERANCE * duration:
        return abs(steps[last])
    utc[start : last + 1] += steps[last] * (utc[start : last + 1] - utc[start]) / duration
    # Just when the drift began is known to a second.
    return abs(steps[last]) / max(duration, 1)
