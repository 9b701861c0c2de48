"""What a user should know about the clocks and the pairing."""

from collections.abc import Mapping, Sequence

from rigcal.sensors.source import Sample
from rigcal.sync.by_time import format_utc
from rigcal.sync.clock import Clock
from rigcal.sync.lock import runs
from rigcal.sync.pairing import Pairing
from rigcal.verdict import Finding

# Past this offset the host could as well have meant the next second.
_DOUBTFUL_OFFSET = 0.4
_LISTED = 3


def clock_findings(sensor: str, clock: Clock) -> list[Finding]:
    findings = [_host_time(sensor, clock)] if clock.basis == "host" else _lock_changes(sensor, clock)
    if clock.basis == "pps" and not clock.host_checked and abs(clock.host_offset) > _DOUBTFUL_OFFSET and not clock.lock:
        message = f"{sensor}: the host's clock is {clock.host_offset:+.2f} s off the pulses, so the second is in doubt."
        findings.append(Finding("warning", "second_in_doubt", message, "Set the host's clock by NTP."))
    if dropped := int(clock.dropped.sum()):
        on_pulse = f", {clock.missed_pulses} of them on a pulse" if clock.missed_pulses else ""
        findings.append(Finding("note", "dropped_frames", f"{sensor}: {dropped} frames were dropped{on_pulse}."))
    return findings


def pairing_findings(pairing: Pairing, samples: Mapping[str, Sequence[Sample]]) -> list[Finding]:
    findings = []
    for sensor, indices in pairing.unpaired.items():
        if indices:
            names = ", ".join(samples[sensor][index].name for index in indices[:_LISTED])
            message = (
                f"{sensor}: {len(indices)} of {len(samples[sensor])} samples have no partner by {pairing.method} "
                f"({names}{', ...' if len(indices) > _LISTED else ''})."
            )
            findings.append(Finding("note", "unpaired", message))
    return findings


def _host_time(sensor: str, clock: Clock) -> Finding:
    rest = (
        "The host's offset from UTC was measured by another sensor and is taken out; the delay of delivery remains"
        if clock.host_checked
        else "On top come the host's own offset from UTC and the delay of delivery"
    )
    message = (
        f"{sensor}: no PPS{' lock' if clock.lock else ''}, so host time is used. Expect an error of "
        f"{1000 * clock.error:.1f} ms from jitter. {rest}, often 10 to 100 ms for a camera."
    )
    return Finding(
        "note", "host_time", message, "Where something moves, tie the clocks to a PPS; else this does no harm."
    )


def _lock_changes(sensor: str, clock: Clock) -> list[Finding]:
    events = []
    for start, stop, locked in runs([state == "locked" for state in clock.lock]):
        if not locked:
            end = format_utc(clock.utc[stop]) if stop < len(clock.lock) else None
            lost = f"lost at {format_utc(clock.utc[start])} and {f'regained at {end}' if end else 'not regained'}"
            events.append(lost if start else f"first gained at {end}")
    if not events:
        return []
    more = f"; and {len(events) - _LISTED} more times" if len(events) > _LISTED else ""
    message = (
        f"{sensor}: the PPS lock was {'; '.join(events[:_LISTED])}{more}. "
        f"Without it, times may be off by {1000 * clock.error:.2f} ms."
    )
    return [Finding("warning", "lock_lost", message, "Give the GNSS antenna open sky, and check the PPS cable.")]
