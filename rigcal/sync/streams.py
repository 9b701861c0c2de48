"""A sensor's raw stamps, from its source, its timestamps file or its files' names."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.errors import InputError, warn
from rigcal.files.in_memory import InMemory
from rigcal.files.timestamps import beside_kitti_data, read_timestamps
from rigcal.sensors.gnss import GnssLog
from rigcal.sensors.source import Sample, SequenceSample
from rigcal.sync.clock import Stamps, unwrap
from rigcal.sync.names import numbers_in, stem
from rigcal.sync.pairing import host_times

# Stamps that go back by this many seconds, more often than this, are listed out of order.
_MIN_STEP_BACK = 0.3
_MAX_STEPS_BACK = 2
# The two clocks' pace is compared over strides, and must agree to a share plus some seconds of jitter.
_PACE_STRIDES = 20
_PACE_TOLERANCE = 0.1
_HOST_JITTER = 0.05
_MAX_PACE_RATIO = 30


@dataclass(frozen=True)
class Stream:
    """``rows`` holds each sample's place in ``stamps``, or -1. A frame that was deleted still steadies the clock."""

    stamps: Stamps
    rows: Ints
    gnss: GnssLog | None = None
    # Times in names and in plain lists do not say whose clock they are from.
    is_from_host: bool = True


def read_stream(
    samples: Sequence[Sample], timestamps: Path | InMemory | None, gnss: GnssLog | None = None
) -> Stream | None:
    """None where the samples have no times."""
    if timestamps is None and samples and samples[0].path and samples[0].host_time is None:
        timestamps = beside_kitti_data(samples[0].path.parent)
    if isinstance(timestamps, InMemory):
        table = read_timestamps(timestamps, len(samples))
        stream = _stream(table.host, table.device, table.pps, np.arange(len(samples)), timestamps)
        _check_cover(stream, samples, timestamps)
        return replace(stream, is_from_host=False)
    if timestamps is not None:
        table = read_timestamps(timestamps)
        rows = _rows_by_line(samples, len(table.host)) if table.files is None else _rows_by_name(samples, table.files)
        stream = _stream(table.host, table.device, table.pps, rows, timestamps)
        _check_cover(stream, samples, timestamps)
        return replace(stream, is_from_host=table.files is not None)
    host = host_times(samples)
    if host is None:
        return None
    device = np.array([sample.device_time for sample in samples], dtype=float)
    if gnss and gnss.reports:
        return Stream(Stamps(host, device), np.arange(len(samples)), gnss)
    pps = np.array([sample.pps for sample in samples], bool)
    stream = _stream(host, device, pps, np.arange(len(samples)), samples[0].path or samples[0].name)
    is_stamped = any(sample.host_time is not None for sample in samples)
    return replace(stream, is_from_host=is_stamped and not isinstance(samples[0], SequenceSample))


def _stream(host: Floats, device: Floats, pps: Bools, rows: Ints, where: object) -> Stream:
    has_device = np.isfinite(device).mean() > 0.5 and np.nanmax(device) > np.nanmin(device)
    kept = np.flatnonzero(np.isfinite(host) & (np.isfinite(device) | ~np.bool_(has_device)))
    # The order given is the best, as jitter can swap the host's stamps; but a sorted listing has 10 before 2.
    if (np.diff(host[kept]) < -_MIN_STEP_BACK).sum() > _MAX_STEPS_BACK:
        kept = kept[np.argsort(host[kept], kind="stable")]
    device_seconds = _in_host_units(device[kept], host[kept], where) if has_device and len(kept) > 1 else None
    if device_seconds is not None:
        order = np.argsort(unwrap(device_seconds, host[kept])[0], kind="stable")
        kept, device_seconds = kept[order], device_seconds[order]
    places = np.full(len(host) + 1, -1)
    places[kept] = np.arange(len(kept))
    return Stream(Stamps(host[kept], device_seconds, np.flatnonzero(pps[kept])), places[rows])


def _in_host_units(device: Floats, host: Floats, where: object) -> Floats | None:
    """Cameras count milli-, micro- or nanoseconds. A count that keeps to none of them is no clock."""
    stride = max(len(host) // _PACE_STRIDES, 1)
    rising = device[stride:] > device[:-stride]  # the rest span a wrap
    if not rising.any():
        return None
    device_step, host_step = (np.median((times[stride:] - times[:-stride])[rising]) for times in (device, host))
    for unit in (1, 1e-3, 1e-6, 1e-9):
        keeps_pace = abs(device_step * unit - host_step) < _PACE_TOLERANCE * abs(host_step) + _HOST_JITTER
        if keeps_pace and device_step * unit > host_step / _MAX_PACE_RATIO:
            return device * unit
    warn(f"{where}: the device's times do not keep pace with the host's, and are not used. Give them in seconds.")
    return None


def _rows_by_line(samples: Sequence[Sample], lines: int) -> Ints:
    """Frame n has line n, so a few frames can be taken out of a drive and keep its timestamps.txt."""
    numbers = np.array([min((numbers_in(sample.name) or (lines,))[-1], lines) for sample in samples])
    if len(samples) == lines and (numbers == lines).any():
        return np.arange(lines)
    return np.where(numbers < lines, numbers, -1)


def _rows_by_name(samples: Sequence[Sample], files: Sequence[str]) -> Ints:
    """A row may give more of a file's path than the sample's name has, or leave out its suffix."""
    rows = np.full(len(samples), -1)
    for key in (str, _base_name, _base_stem):
        counts = Counter(map(key, files))
        known = {key(file): row for row, file in enumerate(files) if key is str or counts[key(file)] == 1}
        rows = np.where(rows < 0, [known.get(key(sample.name), -1) for sample in samples], rows)
    return rows


def _base_name(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").rpartition("/")[2].lower()


def _base_stem(name: str) -> str:
    return stem(_base_name(name)).lstrip("0")


def _check_cover(stream: Stream, samples: Sequence[Sample], path: Path | InMemory) -> None:
    missing = [sample.name for sample, row in zip(samples, stream.rows, strict=True) if row < 0]
    if len(missing) == len(samples):
        raise InputError(
            f"{path}: has no time for any sample, such as {', '.join(missing[:2])}. Check that it is this sensor's."
        )
    if missing:
        warn(f"{path}: has no time for {len(missing)} samples, such as {missing[0]}. They are not paired by time.")
