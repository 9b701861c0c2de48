"""Streaming the scans of any LiDAR source."""

import os
from collections.abc import Iterator, Mapping
from threading import Event
from typing import Any

from rigcal.config.sensors import LidarSpec
from rigcal.errors import InputError
from rigcal.files.atomic import StrPath
from rigcal.files.schema import validate
from rigcal.models.scan import Scan
from rigcal.sensors.plugins import open_lidar
from rigcal.sensors.source import LidarSource, LiveSource
from rigcal.sync.streams import read_stream
from rigcal.sync.timeline import fit_clocks, on_timeline, sample_times

_EARLIEST_UNIX_TIME = 1e9


def read_scans(
    data: StrPath,
    *,
    topic: str | None = None,
    timestamps: StrPath | None = None,
    source: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Iterator[Scan]:
    """Yield the scans of a file, folder, glob, capture, bag or live address, one at a time.

    The arguments are a LiDAR's keys in rig.yaml. ``scan.time`` is UTC where the sensor was locked to GNSS, else the
    host's time; a cloud file with no stamp of any kind keeps the times it has.
    """
    keys = {"topic": topic, "timestamps": timestamps, "source": source, "options": dict(options or {})}
    lidar = open_lidar(validate(LidarSpec, {"data": os.fspath(data), **keys}, data))
    if isinstance(lidar, LiveSource):
        return (on_timeline(scan, sample, sample.host_time or 0) for sample, scan in lidar.listen(Event()))
    return _recorded(lidar)


def _recorded(lidar: LidarSource) -> Iterator[Scan]:
    samples = lidar.samples()
    stream = read_stream(samples, lidar.spec.timestamps, lidar.gnss_log())
    times = sample_times(stream, fit_clocks({"lidar": stream})["lidar"]) if stream else None
    # One bad file among many is skipped; a lone one is the error.
    scans = lidar.stream() if len(samples) > 1 else ((index, lidar.read(index)) for index in range(len(samples)))
    index = None
    for index, scan in scans:
        # Unix times in a file are better than a date in its name, whose time zone is unknown.
        stamped = lidar.spec.timestamps or samples[index].host_time is not None
        has_unix_times = scan.time is not None and len(scan) and scan.time[0] > _EARLIEST_UNIX_TIME
        yield (
            scan
            if times is None or (has_unix_times and not stamped)
            else on_timeline(scan, samples[index], times[index])
        )
    if index is None:
        raise InputError(f"{lidar.spec.data}: holds no readable scan. Copy or record it again.")
