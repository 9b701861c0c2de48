"""The scans before and after each one of a drive, for a LiDAR whose beams are far apart."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rigcal.fusion.beams import Beams
from rigcal.fusion.neighbours import Neighbourhood, PlacedScan
from rigcal.geometry.transform import Transform
from rigcal.recording.synced_frames import CalibratedRecording

# Beams that are closer than this leave too little between them to pay for the neighbours.
_MIN_BEAM_GAP = np.radians(0.8)
_NEIGHBOURS = 12
# Metres of travel either way. Beams near the horizon take about so far to climb or sink through a gap.
_MAX_TRAVEL = 12.0
# A scan from nearer than this shows the same gaps.
_MIN_TRAVEL = 0.5
# Seconds either way, over which poses are trusted not to drift.
_MAX_SECONDS = 3.0
# That many seconds of scans at 10 Hz, and some for the threads that work ahead.
_CACHED_SCANS = 72


class NeighbourScans:
    """Which scans are neighbours depends on the poses alone, so every run and every worker takes the same."""

    def __init__(self, drive: CalibratedRecording, lidar: str) -> None:
        self._drive, self._lidar = drive, lidar
        self._indices, self._stamps, self._poses = drive.posed_scans(lidar)
        steps = np.linalg.norm(np.diff(self._poses[:, :3, 3], axis=0), axis=1)
        self._travel = np.append(0, np.cumsum(steps))

    def __getstate__(self) -> dict[str, Any]:
        """The cached scans stay on this machine."""
        return {name: value for name, value in vars(self).items() if name != "_beams"}

    @property
    def are_useful(self) -> bool:
        """Whether the vehicle moves, and the first scan that can be read has wide gaps."""
        if self._travel[-1] < _MIN_TRAVEL:
            return False
        first = next(filter(None, map(self._beams, range(len(self._indices)))), None)
        return first is not None and first.gap > _MIN_BEAM_GAP

    def indices(self, index: int) -> list[int]:
        """The neighbours of one scan."""
        central_row = self._row(index)
        return [] if central_row is None else self._indices[self._rows_around(central_row)].tolist()

    def around(self, index: int, world_from_lidar: Transform) -> Neighbourhood | None:
        """For a scan that was deskewed to that pose. None if it has no neighbours."""

        def placed(row: int) -> PlacedScan | None:
            beams = self._beams(row)
            scan_from_lidar = Transform(self._poses[row]).inverse() @ world_from_lidar
            return PlacedScan(beams, scan_from_lidar) if beams else None

        row = self._row(index)
        if row is None:
            return None
        others = list(filter(None, map(placed, self._rows_around(row))))
        return Neighbourhood(central, others) if others and (central := placed(row)) else None

    def _row(self, index: int) -> int | None:
        rows = np.flatnonzero(self._indices == index)
        return int(rows[0]) if len(rows) else None

    def _rows_around(self, row: int) -> list[int]:
        """Evenly spread over the stretch of road within reach, which at a drive's ends is all on one side."""
        travel = self._travel - self._travel[row]
        recent = np.abs(self._stamps - self._stamps[row]) <= _MAX_SECONDS
        rows = np.flatnonzero(recent & (np.abs(travel) <= _MAX_TRAVEL))
        wanted = np.linspace(travel[rows[0]], travel[rows[-1]], _NEIGHBOURS + 1)
        nearest = np.unique(rows[np.abs(travel[rows] - wanted[:, None]).argmin(axis=1)])
        return nearest[np.abs(travel[nearest]) >= _MIN_TRAVEL].tolist()

    @cached_property
    def _beams(self) -> Callable[[int], Beams | None]:
        return lru_cache(_CACHED_SCANS)(self._read)

    def _read(self, row: int) -> Beams | None:
        return self._drive.beams(self._lidar, int(self._indices[row]))
