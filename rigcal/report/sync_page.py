"""The report of ``rigcal sync``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.report.page import Page, Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting
from rigcal.sync.by_time import format_utc, period
from rigcal.sync.clock import Clock, smoothed
from rigcal.sync.lock import runs
from rigcal.sync.pairing import Pairing
from rigcal.verdict import Verdict

_COLUMNS = {
    "basis": "clock",
    "samples": "samples",
    "rate_hz": "rate (Hz)",
    "host_offset_ms": "host ahead of UTC (ms)",
    "drift_ppm": "drift (ppm)",
    "jitter_ms": "host jitter (ms)",
    "expected_error_ms": "error to expect (ms)",
    "pulse_period_s": "pulse period (s)",
    "dropped": "dropped",
}
MAX_DOTS = 5000


def sync_page(verdict: Verdict, clocks: Mapping[str, Clock], pairing: Pairing, gaps: Mapping[str, Floats]) -> Page:
    """``gaps`` holds, for two sensors named together, the seconds between the members of each of their pairs."""
    figures = {name: _clock_figures(clock) for name, clock in clocks.items()}
    rows = [[name, *(entry[key] for key in _COLUMNS)] for name, entry in figures.items()]
    sections = [Section("Clocks", [Table(["sensor", *_COLUMNS.values()], rows)])] if clocks else []
    sections.append(_pairing_section(pairing, gaps))
    sections += [_clock_section(name, clock) for name, clock in clocks.items()]
    unpaired = {name: len(indices) for name, indices in pairing.unpaired.items()}
    paired = {"method": pairing.method, "groups": len(pairing.groups), "unpaired": unpaired}
    return Page("Time synchronisation", verdict, sections, {"sensors": figures, "pairing": paired})


def _clock_figures(clock: Clock) -> dict[str, Any]:
    return {
        "basis": clock.basis,
        "samples": len(clock.utc),
        "start": format_utc(clock.utc.min()),
        "end": format_utc(clock.utc.max()),
        "rate_hz": 1 / period(clock.utc),
        "host_offset_ms": 1000 * clock.host_offset if clock.basis == "pps" or clock.host_checked else None,
        "drift_ppm": None if clock.drift is None else 1e6 * clock.drift,
        "jitter_ms": 1000 * clock.jitter,
        "expected_error_ms": 1000 * clock.error,
        "pulse_period_s": clock.pulse_period,
        "dropped": int(clock.dropped.sum()),
        "dropped_on_a_pulse": clock.missed_pulses,
        "lock": [
            {"state": state, "from": format_utc(clock.utc[start]), "to": format_utc(clock.utc[stop - 1])}
            for start, stop, state in runs(clock.lock)
        ],
    }


def _pairing_section(pairing: Pairing, gaps: Mapping[str, Floats]) -> Section:
    rows = [
        [name, sum(name in group.members for group in pairing.groups), len(indices)]
        for name, indices in pairing.unpaired.items()
    ]
    how = "" if pairing.method == "single" else f", paired by {pairing.method}"
    blocks: list[str | Table | Picture] = [
        f"{len(pairing.groups)} groups{how}.",
        Table(["sensor", "paired", "unpaired"], rows),
    ]
    if gaps:
        with plotting(7, 2.6) as figure:
            axes = figure.subplots()
            limit = max(1000 * np.abs(np.concatenate(list(gaps.values()))).max(), 1)
            for label, seconds in gaps.items():
                axes.hist(1000 * seconds, np.linspace(-limit, limit, 42).tolist(), histtype="step", label=label)
            axes.set(xlabel="gap (ms)", ylabel="pairs")
            axes.legend()
            caption = "The time between the members of each pair. A scan counts when its beam crossed the view."
            blocks.append(plot_picture(figure, caption))
    return Section("Pairing", blocks)


def _clock_section(name: str, clock: Clock) -> Section:
    elapsed = clock.utc - clock.utc[0]
    some = slice(None, None, len(elapsed) // MAX_DOTS + 1)
    with plotting(8, 5.5) as figure:
        offsets, steps, *last = figure.subplots(3 if clock.lock or clock.gained is not None else 2, sharex=True)
        offsets.plot(elapsed[some], 1000 * (clock.host - clock.utc)[some], ".", markersize=2, label="stamps")
        offsets.plot(elapsed[some], 1000 * (smoothed(clock.host, clock.utc) - clock.utc)[some], label="trend")
        offsets.set(ylabel="host less timeline (ms)")
        offsets.legend(loc="upper right")
        step_ms, gaps = 1000 * np.diff(clock.utc), clock.dropped > 0
        steps.plot(elapsed[:-1][some], step_ms[some], ".", markersize=2)
        steps.plot(elapsed[:-1][gaps], step_ms[gaps], "x", color="tab:red")
        steps.set(ylabel="step to the next (ms)", ylim=(0, 1.1 * step_ms.max(initial=1)))
        if clock.lock:
            changes = [*(start for start, _, _ in runs(clock.lock)), len(elapsed) - 1]
            last[0].step(elapsed[changes], [clock.lock[index] for index in changes], where="post")
            last[0].set(ylabel="PPS")
        elif clock.gained is not None:
            last[0].plot(elapsed[some], 1000 * clock.gained[some])
            last[0].set(ylabel="sensor's clock gained (ms)")
        figure.axes[-1].set(xlabel=f"seconds from {format_utc(clock.utc[0])}")
        return Section(name, [plot_picture(figure, "Offset and jitter; drops, as crosses; and drift or lock.")])
