"""Every sample's UTC, the pairs, and a report on the clocks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.rig import RigInput, read_rig
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.files.tables import write_csv
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.recording.recording import Recording, open_recording
from rigcal.report.render import write_report
from rigcal.report.sync_page import sync_page
from rigcal.verdict import Finding, Verdict


@dataclass(frozen=True)
class SyncResult:
    """``times`` holds each timed sensor's UTC, one a sample. A pair maps sensors to the indices of their samples."""

    times: Mapping[str, Floats]
    pairs: list[dict[str, int]]
    unpaired: Mapping[str, int]
    verdict: Verdict


@outputs_of("sync")
def synchronise(
    rig: RigInput, output: StrPath | None = None, *, calibration: Calibration | StrPath | None = None
) -> SyncResult:
    """Put a rig's samples on one UTC timeline and pair them; write times.csv, pairs.csv and a report to ``output``.

    A calibration tells where each camera looks, and so when the beam crossed its view.
    """
    recording = open_recording(read_rig(rig), None if calibration is None else as_calibration(calibration))
    verdict = Verdict(tuple(_findings(recording)))
    if output is not None:
        folder = Path(output)
        write_csv(folder / "times.csv", ("sensor", "frame", "utc"), _time_rows(recording))
        write_csv(folder / "pairs.csv", (*recording.samples, "utc"), _pair_rows(recording))
        write_report(sync_page(verdict, recording.clocks, recording.pairing, _gaps(recording)), folder)
    return SyncResult(
        {name: times for name, times in recording.times.items() if times is not None},
        [group.members for group in recording.groups],
        {name: len(indices) for name, indices in recording.pairing.unpaired.items()},
        verdict,
    )


def _findings(recording: Recording) -> Iterator[Finding]:
    for finding in recording.findings:
        # Host time is harmless to a still board, but here time is the subject.
        yield replace(finding, severity="warning") if finding.code == "host_time" else finding
    for name, times in recording.times.items():
        if times is None:
            yield Finding("warning", "no_times", f"{name}: has no times.", "Give it a 'timestamps' file.")
    for lidar, camera in recording.crossings:
        if (lidar, camera) not in recording.view_azimuths:
            moment = (
                "at each scan's stamp" if recording.lidars[lidar].crossing_delays(0) is None else "along its x axis"
            )
            message = f"Where {camera} looks is unknown, so {lidar}'s beam is taken to cross its view {moment}."
            yield Finding("note", "view_assumed", message, "Give a calibration, or a 'guess' in rig.yaml.")


def _time_rows(recording: Recording) -> Iterator[tuple[str, str, str | None]]:
    for name, samples in recording.samples.items():
        times = recording.times[name]
        for index, sample in enumerate(samples):
            yield name, sample.name, _seconds(None if times is None else times[index])


def _pair_rows(recording: Recording) -> Iterator[list[Any]]:
    for group in recording.groups:
        frames = {name: recording.samples[name][index].name for name, index in group.members.items()}
        yield [*map(frames.get, recording.samples), _seconds(group.time)]


def _seconds(utc: float | None) -> str | None:
    return None if utc is None or np.isnan(utc) else f"{utc:.6f}"


def _gaps(recording: Recording) -> dict[str, Floats]:
    gaps: dict[str, Floats] = {}
    timed = {name: times for name, times in recording.times.items() if times is not None}
    for first, second in combinations(timed, 2) if recording.pairing.method == "time" else ():
        pairs = [
            (members[first], members[second])
            for group in recording.groups
            if {first, second} <= set(members := group.members)
        ]
        if pairs:
            at_first, at_second = np.transpose(pairs)
            moments = recording.crossings.get((first, second), timed[first])
            gaps[f"{second} less {first}"] = timed[second][at_second] - moments[at_first]
    return gaps
