"""The scans behind a view."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import unit
from rigcal.errors import InputError
from rigcal.models.lidar import Lidar
from rigcal.models.scan import Scan
from rigcal.recording.recording import Recording
from rigcal.targets.observations import BoardInScan
from rigcal.workflows.observing.shots import Shot

# A board across the seam of a sweep is half from its start and half from its end.
_LONGEST_CROSSING = 0.04
_TIMED_POINTS = 30


@dataclass(frozen=True, eq=False)
class ScanReader:
    recording: Recording
    corrections: Mapping[str, Lidar]

    def read(self, lidar: str, indices: Sequence[int]) -> tuple[Scan | None, list[str]]:
        """These scans stacked into one, and what was wrong with each that could not be read."""
        scans, problems = [], []
        for index in indices:
            try:
                scans.append(self.recording.scan(lidar, index))
            except InputError as error:
                problems.append(str(error))
        if not scans:
            return None, problems
        names = [name for name in vars(scans[0]) if all(getattr(scan, name) is not None for scan in scans)]
        stack = Scan(**{name: np.concatenate([getattr(scan, name) for scan in scans]) for name in names})
        if lidar in self.corrections:
            stack = replace(stack, points=self.corrections[lidar].correct(stack.points))
        return stack, problems

    def timed(self, found: Sequence[BoardInScan], scan: Scan, shot: Shot, lidar: str) -> list[BoardInScan]:
        """Each candidate with the moment that the beam crossed it. Without point times, that is the scan's own time."""
        image_time, scan_times = shot.frames[1][0], self.recording.times[lidar]
        if scan.time is None:
            assert scan_times is not None
            return [replace(one, lag=float(scan_times[shot.scans[lidar][0]]) - image_time) for one in found]
        rays, timed = unit(scan.points), []
        for one in found:
            times = scan.time[(unit(one.points[:: len(one.points) // _TIMED_POINTS + 1]) @ rays.T).argmax(axis=1)]
            if np.ptp(times) < _LONGEST_CROSSING:
                timed.append(replace(one, lag=float(np.mean(times - image_time))))
        return timed
