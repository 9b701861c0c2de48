"""Cameras with no intrinsics get a lens to start from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rigcal.progress import map_on_all_cores
from rigcal.recording.drive import DriveRecording
from rigcal.registration.drive.lens_search import search_lens
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.drive.submap import Submap
from rigcal.workflows.route.drive_opening import Start


def with_searched_lenses(
    drive: DriveRecording, starts: Mapping[str, Start], submaps: Sequence[Submap]
) -> tuple[DriveRecording, dict[str, Start]]:
    """One that the search finds nothing for stays among the drive's unknown lenses."""

    def search(name: str) -> SensorState | None:
        return search_lens(drive.along(name, submaps), starts[name].wide_prior, drive.unknown_lenses[name])

    names, started = list(drive.unknown_lenses), dict(starts)
    for name, found in zip(names, list(map_on_all_cores(search, names, "Searching for a lens")), strict=True):
        if found:
            drive = drive.with_lens(name, found.optics)
            started[name] = replace(
                starts[name], sensor=replace(starts[name].sensor, camera=found.camera), searched=found
            )
    return drive, started
