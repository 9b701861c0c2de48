"""Matching samples by time, at unlike rates. It works on the times alone, so no image or scan is held."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.errors import InputError

# For a (LiDAR, camera): when each scan's beam crossed that camera's view.
Moments = Mapping[tuple[str, str], Floats]

# Half a period reaches the nearest sample of a steady stream; the rest allows for jitter.
_GATE_IN_PERIODS = 0.6
# Snapshots taken by hand lie up to this many seconds apart, or a few times their usual gap.
_SNAPSHOT_GAP = 1.0
# Twin cameras look the same way, and fire together, to one part in so many of their period.
_SAME_VIEW_PARTS = 4
_SAME_MOMENT_PARTS = 10
_SHORTEST_PERIOD_RATIO = 0.8
_LONGEST_PERIOD_RATIO = 1.25
# A pair whose gap is this many times the usual one is no pair.
_MAX_GAP_RATIO = 3


def match_by_time(times: Mapping[str, Floats], moments: Moments) -> list[dict[str, int]]:
    """Sets of samples taken together, each as sensor: index. A time may be NaN. Earlier sensors lead."""
    _require_overlap(times)
    free = {sensor: stamps.copy() for sensor, stamps in times.items()}
    groups = []
    sensors = list(times)
    for place, leader in enumerate(sensors[:-1]):
        matches: dict[str, Ints] = {}
        for sensor in sensors[place + 1 :]:
            wanted = np.where(np.isnan(free[leader]), np.nan, _wanted(leader, sensor, times, moments, matches))
            gate = _GATE_IN_PERIODS * min(period(times[leader]), period(times[sensor]))
            matches[sensor] = _nearest_once(wanted, free[sensor], gate)
            free[sensor][matches[sensor][matches[sensor] >= 0]] = np.nan
        for index in np.flatnonzero(np.max(list(matches.values()), axis=0) >= 0).tolist():
            found = {sensor: int(match[index]) for sensor, match in matches.items() if match[index] >= 0}
            groups.append({leader: index} | found)
    return groups


def period(times: Floats) -> float:
    """The usual step between samples; infinite for a single one."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    return float(np.median(steps)) if len(steps) else np.inf


def nearest(wanted: Floats, times: Floats) -> Ints:
    """For each wanted time, the index of the nearest of the ascending ``times``."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def format_utc(time: float) -> str:
    if not 1e8 < time < 1e10:
        return f"{time:.3f} s"
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3] + " UTC"


def _wanted(
    leader: str, sensor: str, times: Mapping[str, Floats], moments: Moments, matches: Mapping[str, Ints]
) -> Floats:
    """When to look for the sensor's samples. A stereo camera follows its twin, so that the two are never split."""
    wanted = moments.get((leader, sensor), times[leader])
    step = period(times[sensor])
    for other, match in matches.items():
        apart = np.abs(wanted - moments.get((leader, other), times[leader]))
        if np.nanmedian(apart) < step / _SAME_VIEW_PARTS and _fire_together(times[sensor], times[other], step):
            return np.where(match >= 0, times[other][match], wanted)
    return wanted


def _fire_together(first: Floats, second: Floats, step: float) -> bool:
    first, second = (np.sort(stamps[np.isfinite(stamps)]) for stamps in (first, second))
    same_rate = _SHORTEST_PERIOD_RATIO * step <= period(second) <= _LONGEST_PERIOD_RATIO * step
    return same_rate and bool(np.median(np.abs(second[nearest(first, second)] - first)) < step / _SAME_MOMENT_PARTS)


def _nearest_once(wanted: Floats, times: Floats, gate: float) -> Ints:
    """For each wanted time an index into ``times``, or -1. The closest pairs are made first, and none is used twice."""
    match = np.full(len(wanted), -1)
    order = np.argsort(times)[: np.isfinite(times).sum()]
    if not len(order):
        return match
    after = np.searchsorted(times[order], wanted)
    candidates = order[np.clip(np.column_stack([after - 1, after]), 0, len(order) - 1)]
    gaps = np.abs(times[candidates] - wanted[:, None])
    taken = np.zeros(len(times), bool)
    for flat in np.argsort(gaps, axis=None, kind="stable")[: (gaps <= gate).sum()].tolist():
        row, candidate = flat // 2, candidates.flat[flat]
        if match[row] < 0 and not taken[candidate]:
            match[row], taken[candidate] = candidate, True
    gap = np.where(match >= 0, np.abs(times[match] - wanted), np.nan)
    if taken.any():
        match[gap > max(_SNAPSHOT_GAP, _MAX_GAP_RATIO * np.nanmedian(gap))] = -1
    return match


def _require_overlap(times: Mapping[str, Floats]) -> None:
    spans = {sensor: (float(np.nanmin(stamps)), float(np.nanmax(stamps))) for sensor, stamps in times.items()}
    for sensor, (start, end) in spans.items():
        others = [other for other in spans if other != sensor]
        tolerance = {other: min(period(times[sensor]), period(times[other]), _SNAPSHOT_GAP) for other in others}
        if not any(
            start - tolerance[other] <= spans[other][1] and spans[other][0] <= end + tolerance[other]
            for other in others
        ):
            listed = "; ".join(f"{name} from {format_utc(a)} to {format_utc(b)}" for name, (a, b) in spans.items())
            raise InputError(
                f"The recordings do not overlap in time: {listed}. "
                "Check that they are of one session, and that their clocks and time zones agree."
            )
