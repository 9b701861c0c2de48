"""The scans, from some seconds before and after each one of a drive, that show what in it moved."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.fusion.beams import Beams
from rigcal.fusion.moving_objects import find_moving
from rigcal.fusion.neighbours import PlacedScan
from rigcal.geometry.transform import Transform
from rigcal.recording.synced_frames import CalibratedRecording

# Seconds before and after. A car clears its own length in the last few, and a walker or a bus needs the first.
_OFFSETS = np.array([2.8, 1.7, 1.0, 0.6, 0.3])
# Only one scan in so many seconds is a witness, so that few are read twice.
_SPACING = 0.3
# Seconds either way, over which poses are trusted not to drift.
_MAX_SECONDS = 3.5
# The witnesses within that time, and some for the threads that work ahead.
_CACHED_SCANS = 32
# Seconds from scan to scan, where a recording has no times.
_USUAL_PERIOD = 0.1


class WitnessScans:
    """Which scans are witnesses depends on their times alone, so every run and every worker takes the same."""

    def __init__(self, drive: CalibratedRecording, lidar: str) -> None:
        self._drive, self._lidar = drive, lidar
        times = drive.recording.times[lidar]
        self._times = _USUAL_PERIOD * np.arange(len(drive.recording.samples[lidar])) if times is None else times
        timed = np.flatnonzero(np.isfinite(self._times))
        slots = np.round((self._times[timed] - self._times[timed[:1]]) / _SPACING)
        self._candidates = np.union1d(timed[np.unique(slots, return_index=True)[1]], timed[-1:])

    def __getstate__(self) -> dict[str, Any]:
        """The cached scans stay on this machine."""
        return {name: value for name, value in vars(self).items() if name != "_posed_beams"}

    def indices(self, index: int) -> list[int]:
        """The witnesses of one scan, the furthest in time first."""
        delays = self._times[self._candidates] - self._times[index]
        usable = (np.abs(delays) <= _MAX_SECONDS) & (self._candidates != index)
        if not usable.any():
            return []
        nearest = np.abs(delays[usable] - np.outer(_OFFSETS, (1, -1)).reshape(-1, 1)).argmin(axis=1)
        return list(dict.fromkeys(self._candidates[usable][nearest].tolist()))

    def moving(self, index: int, points: Floats, world_from_lidar: Transform) -> Bools:
        """Which points move, of a scan that was deskewed to that pose."""

        def placed(scan: int) -> PlacedScan | None:
            posed = self._posed_beams(scan)
            return posed and PlacedScan(posed[0], posed[1].inverse() @ world_from_lidar)

        witnesses = list(filter(None, map(placed, self.indices(index))))
        if not (witnesses and len(points)):
            return np.zeros(len(points), bool)
        return find_moving(points, witnesses)

    @cached_property
    def _posed_beams(self) -> Callable[[int], tuple[Beams, Transform] | None]:
        return lru_cache(_CACHED_SCANS)(self._read)

    def _read(self, index: int) -> tuple[Beams, Transform] | None:
        world_from_lidar = self._drive.scan_pose(self._lidar, index)
        if world_from_lidar is None:
            return None
        beams = self._drive.beams(self._lidar, index)
        return (beams, world_from_lidar) if beams else None
