"""The scans behind a view."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from rigcal.errors import InputError
from rigcal.models.lidar import Lidar
from rigcal.models.scan import Scan
from rigcal.recording.recording import Recording
from rigcal.sensors.lidars.cloud_files import CloudFiles
from rigcal.sync.pairing import Group
from rigcal.targets.in_scans.timing import crossing_time
from rigcal.targets.observations import BoardInScan
from rigcal.workflows.detection.memory import Memory
from rigcal.workflows.detection.shots import ViewSamples

# About as many scans as are kept in memory.
MAX_READ_AHEAD = 40


@dataclass(frozen=True, eq=False)
class ScanReader:
    recording: Recording
    corrections: Mapping[str, Lidar]
    _kept: Memory[Scan] = field(default_factory=Memory)

    def read(self, lidar: str, indices: Sequence[int]) -> tuple[Scan | None, list[str]]:
        """These scans stacked into one, and what was wrong with each that could not be read."""
        if kept := self._kept.get((lidar, *indices)):
            return kept, []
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
        if not problems:
            self._kept.offer((lidar, *indices), stack, sum(getattr(stack, name).nbytes for name in names))
        return stack, problems

    @contextmanager
    def reading_ahead(self, groups: Sequence[Group]) -> Iterator[None]:
        """Read the first groups' cloud files meanwhile.

        Parsing one holds the interpreter's lock, so two at once gain nothing. Beside decoding images, it is free.
        """
        pool = ThreadPoolExecutor(1)
        try:
            for group in groups[:MAX_READ_AHEAD]:
                for lidar in self.recording.lidars.keys() & group.members.keys():
                    if isinstance(self.recording.lidars[lidar], CloudFiles):
                        pool.submit(self.read, lidar, [group.members[lidar]])
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def timed(self, found: Sequence[BoardInScan], scan: Scan, shot: ViewSamples, lidar: str) -> list[BoardInScan]:
        """Each candidate with the moment that the beam crossed it. Without point times, that is the scan's own time."""
        image_time, scan_times = shot.frames[1][0], self.recording.times[lidar]
        if scan.time is None:
            assert scan_times is not None
            return [replace(one, lag=float(scan_times[shot.scans[lidar][0]]) - image_time) for one in found]
        lags = [crossing_time(scan, one.points) for one in found]
        return [replace(one, lag=time - image_time) for one, time in zip(found, lags, strict=True) if time is not None]
