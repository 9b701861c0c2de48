"""The one way into a rig's data: its sources opened, their samples on one timeline, and paired."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.sensors.plugins import open_camera, open_lidar
from rigcal.sensors.source import CameraSource, LidarSource, Sample, Source
from rigcal.sync.by_time import period
from rigcal.sync.clock import Clock
from rigcal.sync.crossing import measure_delays, on_one_side, view_azimuth
from rigcal.sync.findings import clock_findings, pairing_findings
from rigcal.sync.pairing import Group, Pairing, pair_samples
from rigcal.sync.streams import read_stream
from rigcal.sync.timeline import fit_clocks, on_timeline, sample_times
from rigcal.verdict import Finding

if TYPE_CHECKING:
    from rigcal.formats.calibration import Calibration
    from rigcal.geometry.trajectory import Trajectory

_SCANS_TRIED = 3


@dataclass(frozen=True, eq=False)
class Recording:
    """It holds no images, scans or open files, so it can be sent to another process.

    ``times`` holds each sample's UTC (a scan's start; NaN where unknown), or None for a sensor with no times.
    ``view_azimuths`` holds, for each (LiDAR, camera) where it is known, the way the camera looks in the LiDAR's frame.
    """

    rig: Rig
    cameras: Mapping[str, CameraSource]
    lidars: Mapping[str, LidarSource]
    samples: Mapping[str, Sequence[Sample]]
    times: Mapping[str, Floats | None]
    clocks: Mapping[str, Clock]
    view_azimuths: Mapping[tuple[str, str], float]
    calibration: "Calibration | None" = None

    def image(self, camera: str, index: int) -> Image:
        return self.cameras[camera].read(index)

    def scan(self, lidar: str, index: int) -> Scan:
        """A scan whose points' times are on the timeline."""
        return self._placed(lidar, index, self.lidars[lidar].read(index))

    def first_scan(self, lidar: str) -> Scan | None:
        """Of the first few, the first that can be read. Whoever needs the others will say what is wrong with them."""
        for index in range(min(len(self.samples[lidar]), _SCANS_TRIED)):
            with suppress(InputError):
                return self.scan(lidar, index)
        return None

    def scans(self, lidar: str, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Scan]]:
        """A stretch of scans with their indices. An unreadable one is named in a warning and skipped."""
        for index, scan in self.lidars[lidar].stream(start, stop):
            yield index, self._placed(lidar, index, scan)

    @cached_property
    def crossings(self) -> dict[tuple[str, str], Floats]:
        """For each timed (LiDAR, camera): when each scan's beam crossed the camera's view.

        A camera whose direction is unknown is taken to look along the LiDAR's x axis, where that costs no reading.
        """
        found = {}
        for lidar, source in self.lidars.items():
            times = self.times[lidar]
            for camera in self.rig.cameras:
                if times is not None and self.times.get(camera) is not None:
                    azimuth = self.view_azimuths.get((lidar, camera))
                    delays = source.crossing_delays(azimuth or 0.0)
                    if delays is None and azimuth is not None:
                        delays = measure_delays(partial(self.scan, lidar), times, azimuth)
                    found[lidar, camera] = times if delays is None else times + on_one_side(delays, period(times))
        return found

    @cached_property
    def pairing(self) -> Pairing:
        """Raises InputError if nothing pairs."""
        return pair_samples(self.samples, self.times, self.crossings)

    @property
    def groups(self) -> list[Group]:
        return self.pairing.groups

    @property
    def findings(self) -> list[Finding]:
        on_clocks = [finding for name, clock in self.clocks.items() for finding in clock_findings(name, clock)]
        return self.source_findings + on_clocks + pairing_findings(self.pairing, self.samples)

    @property
    def source_findings(self) -> list[Finding]:
        sources: list[Source[Any]] = [*self.lidars.values(), *self.cameras.values()]
        return [finding for source in sources for finding in source.findings()]

    @property
    def start_time(self) -> float:
        """Of the first sensor that has times, or zero. It dates a log that has only times of day or of the week."""
        return next((float(np.nanmin(times)) for times in self.times.values() if times is not None), 0)

    @cached_property
    def navigation(self) -> "Trajectory | None":
        from rigcal.recording.motion_sensors import motion_time_offset, on_timeline_of
        from rigcal.recording.navigated_frame import of_navigated_frame
        from rigcal.sensors.navigation.poses import open_navigation

        spec, tree = self.rig.navigation, self.calibration.tree if self.calibration else None
        if spec is None:
            return None
        name = next(name for name, other in self.rig.sensors.items() if other is spec)
        near = self.start_time - motion_time_offset(self.rig, name, self.calibration)
        trajectory = of_navigated_frame(open_navigation(spec, near), self.rig, spec, tree)
        return on_timeline_of(self.rig, name, trajectory, self.clocks, self.calibration)

    def _placed(self, lidar: str, index: int, scan: Scan) -> Scan:
        if origin := self.rig.lidars[lidar].origin:
            scan = replace(scan, points=origin.transform.inverse().apply(scan.points))
        times = self.times[lidar]
        return scan if times is None else on_timeline(scan, self.samples[lidar][index], float(times[index]))


def open_recording(
    rig: Rig,
    calibration: "Calibration | None" = None,
    *,
    ready_made: Mapping[str, Sequence[Sample]] | None = None,
    only: Sequence[str] | None = None,
) -> Recording:
    """``ready_made`` holds the samples of sensors that no plugin reads, such as corner tables.

    ``only`` names the sensors to open. A calibration gives the cameras' directions and the sensors' time offsets.
    """
    ready_made = ready_made or {}
    specs = {name: spec for name, spec in (rig.lidars | rig.cameras).items() if only is None or name in only}
    to_open = [name for name in specs if name not in ready_made]
    lidars = {name: open_lidar(specs[name]) for name in to_open if name in rig.lidars}
    cameras = {name: open_camera(specs[name]) for name in to_open if name in rig.cameras}
    sources: dict[str, Source[Any]] = {**lidars, **cameras}
    samples = {name: ready_made[name] if name in ready_made else sources[name].samples() for name in specs}
    streams = {}
    for name, spec in specs.items():
        if not samples[name]:
            raise InputError(f"{spec.data}: there is nothing in it for '{name}'. Check that the sensor was recorded.")
        if stream := read_stream(samples[name], spec.timestamps, lidars[name].gnss_log() if name in lidars else None):
            streams[name] = stream
    clocks = fit_clocks(streams)
    offsets = calibration.time_offsets if calibration else {}
    times = {name: sample_times(streams[name], clocks[name]) + offsets.get(name, 0) for name in streams}
    azimuths = _view_azimuths(rig, calibration)
    return Recording(
        rig, cameras, lidars, samples, {name: times.get(name) for name in specs}, clocks, azimuths, calibration
    )


def _view_azimuths(rig: Rig, calibration: "Calibration | None") -> dict[tuple[str, str], float]:
    guesses = {name: spec.guess.transform for name, spec in (rig.lidars | rig.cameras).items() if spec.guess}
    guesses[rig.root_frame] = Transform()
    azimuths = {}
    for lidar in rig.lidars:
        for camera in rig.cameras:
            if calibration and {lidar, camera} <= set(calibration.tree.frames):
                azimuths[lidar, camera] = view_azimuth(calibration.transform(lidar, camera))
            elif lidar in guesses and camera in guesses:
                azimuths[lidar, camera] = view_azimuth(guesses[lidar].inverse() @ guesses[camera])
    return azimuths
