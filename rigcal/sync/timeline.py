"""Every sensor's samples and points on one UTC timeline."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import warn
from rigcal.models.scan import Scan
from rigcal.sensors.lidars.fields import LONGEST_SWEEP
from rigcal.sensors.source import Sample
from rigcal.sync.by_time import period
from rigcal.sync.clock import Clock, follow_host, step_jitter
from rigcal.sync.lock import follow_lock, lock_states
from rigcal.sync.pulses import follow_pulses
from rigcal.sync.streams import Stream

# A sensor's own stamps are this many times steadier than the host's, with this many seconds to spare.
_STEADIER_BY = 5
_JITTER_MARGIN = 1e-3


def fit_clocks(streams: Mapping[str, Stream]) -> dict[str, Clock]:
    """Locked LiDARs come first: they measure the host's offset from UTC, which the other sensors need."""
    clocks = {
        name: follow_lock(stream.stamps, stream.gnss) if stream.gnss else None for name, stream in streams.items()
    }
    reference = host_reference(clocks)
    for name, stream in streams.items():
        if clocks[name] is None and len(stream.stamps.pulses):
            clocks[name] = follow_pulses(stream.stamps, reference)
            if clocks[name] is None:
                warn(f"{name}: the frames flagged 'pps' are not whole seconds apart. Check the trigger's wiring.")
    reference = host_reference(clocks)
    return {name: clocks[name] or _unlocked(stream, reference) for name, stream in streams.items()}


def host_reference(clocks: Mapping[str, Clock | None]) -> Clock | None:
    """The clock that best shows the host's offset. A LiDAR's packets reach the host sooner than a camera's frames."""
    keyed = [clock for clock in clocks.values() if clock and clock.basis == "pps"]
    return max(keyed, key=lambda clock: bool(clock.lock), default=None)


def sample_times(stream: Stream, clock: Clock) -> Floats:
    return np.append(clock.utc, np.nan)[stream.rows]


def on_timeline(scan: Scan, sample: Sample, utc: float) -> Scan:
    """The scan with its points' times on the timeline, on which its sample lies at ``utc``."""
    if scan.time is None or not len(scan) or np.isnan(utc):
        return scan
    first = float(scan.time.min())
    stamps = (stamp for stamp in (sample.device_time, sample.host_time, utc, 0.0) if stamp is not None)
    origin = next((stamp for stamp in stamps if abs(first - stamp) < LONGEST_SWEEP), first)
    # A clock that counts from the sensor's start can lie as near to times that count from the scan's.
    if sample.device_time is not None and abs(first) < abs(first - origin):
        origin = 0.0
    return replace(scan, time=np.asarray(scan.time, dtype=float) + (utc - origin))


def _unlocked(stream: Stream, reference: Clock | None) -> Clock:
    host = stream.stamps.host
    # Stamps far steadier than the host's own were set by the sensor, so the host's offset is not in them.
    if (
        reference
        and not stream.is_from_host
        and period(host) < 1
        and _STEADIER_BY * step_jitter(host) < reference.jitter - _JITTER_MARGIN
    ):
        reference = None
    clock = follow_host(stream.stamps, reference)
    return replace(clock, lock=lock_states(stream.gnss, len(clock.utc))) if stream.gnss else clock
