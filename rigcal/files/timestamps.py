"""Timestamps files: a table of files and their times, and KITTI's list of one time a line."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.errors import InputError
from rigcal.files.columns import Columns, read_columns
from rigcal.files.headings import TIME
from rigcal.files.in_memory import InMemory, numeric_array
from rigcal.files.tables import to_number
from rigcal.files.text import read_text
from rigcal.files.time_columns import TIME_NAMES, read_times
from rigcal.files.times import LATEST_UNIX_SECONDS, in_seconds, parse_date, require_unrounded

HEADINGS = ("file", "host_time", "device_time", "pps")
KITTI_DATA_FOLDERS = ("data", "data_rect", "data_rgb")
_FILE_NAMES = ("file", "(image_|file_)?(file_?name|path)|image_file", "name|image|scan", "frame(_?(id|index|number))?")
_HOST_NAMES = ("host_?time(_?stamp)?", *TIME_NAMES)
_DEVICE_NAME = "(device|sensor|camera|hardware|hw)_?time(_?stamp)?"
_FLAGS = {"": False, "0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_LARGEST_COUNT = 1e19
# In seconds: times that are stored more coarsely than this are of no use to a moving rig.
_COARSEST_STEP = 1e-3


@dataclass(frozen=True)
class TimestampRows:
    """``files`` is None for a plain list, whose line n belongs to frame n. A time that is left out is NaN."""

    files: list[str] | None
    host: Floats
    device: Floats
    pps: Bools


def read_timestamps(given: Path | InMemory, samples: int | None = None) -> TimestampRows:
    """``samples`` is the number of times that there must be, where each belongs to the sample in its place."""
    rows = _from_array(given) if isinstance(given, InMemory) else _from_file(given)
    if samples not in (None, len(rows.host)):
        raise InputError(f"{given}: there are {len(rows.host)} times for {samples} samples. Give one for each.")
    return rows


def _from_array(given: InMemory) -> TimestampRows:
    cure = "Give one number of seconds for each sample."
    times = numeric_array(given.value, given, cure).astype(float)
    if times.ndim != 1:
        raise InputError(f"{given}: it has the shape {times.shape}. {cure}")
    if np.isnan(times).all():
        raise InputError(f"{given}: it holds no time. {cure}")
    if (largest := np.nanmax(np.abs(times))) > LATEST_UNIX_SECONDS:
        raise InputError(f"{given}: {largest:g} is too large for a time in seconds. Divide nanoseconds by 1e9.")
    if getattr(given.value, "dtype", None) == np.float32 and np.spacing(np.float32(largest)) > _COARSEST_STEP:
        raise InputError(f"{given}: float32 cannot hold times as large as {largest:g} s. Keep them in float64.")
    return _listed(times, given)


def _from_file(path: Path) -> TimestampRows:
    lines = read_text(path).rstrip().split("\n")
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    if _parse_time(first) is None or _is_headed_as_a_table(lines[0]):
        return _from_table(read_columns(path, (*_FILE_NAMES, *_HOST_NAMES, _DEVICE_NAME, "pps")))
    lines = [line for line in lines if not line.startswith("#")]
    times = [_parse_time(line) if line.strip() else np.nan for line in lines]
    if None in times:
        raise InputError(f"{path}: {lines[times.index(None)][:40]!r} is not a time. Write one time a line.")
    return _listed(in_seconds(np.array(times)), path)


def beside_kitti_data(folder: Path) -> Path | None:
    """KITTI keeps a sensor's timestamps.txt beside its data folder, of which KITTI-360 has data_rect and data_rgb."""
    path = folder.parent / "timestamps.txt"
    return path if folder.name in KITTI_DATA_FOLDERS and path.is_file() else None


def _is_headed_as_a_table(line: str) -> bool:
    """A comment that gives a unit, or two headings: under ``# frame,time``, the row ``0,15`` is not 0.15."""
    return re.fullmatch(r"#\s*(time\w*\s*[(\[].*|time\w*_[mun]s|\w+, ?\w+)\s*", line, re.IGNORECASE) is not None


def _parse_time(line: str) -> float | None:
    number = to_number(line)
    return number if number is not None and abs(number) < _LARGEST_COUNT else parse_date(line)


def _listed(times: Floats, where: object) -> TimestampRows:
    require_unrounded(times, where)
    return TimestampRows(None, times, np.full(len(times), np.nan), np.zeros(len(times), bool))


def _from_table(table: Columns) -> TimestampRows:
    times, file = read_times(table, _HOST_NAMES), table.find(*_FILE_NAMES)
    if times is None or (file is None and len(table.headings) > 1):
        raise InputError(f"{table.path}: no row has the headings file, host_time. Put them in the first row.")
    host, device = times.seconds, _device_times(table)
    wild = (np.abs(host) > LATEST_UNIX_SECONDS) | (np.abs(device) > _LARGEST_COUNT)
    if wild.any():
        raise InputError(
            f"{table.path}, line {table.lines[wild.argmax()]}: the time is too large to be one. Correct it."
        )
    if file is None:
        return _listed(host, table.path)
    files = table.text(file)
    # With the sensor's own clock, the host's stamps may well come in bursts.
    for rows in _rows_by_sensor(files):
        require_unrounded(device[rows] if np.isfinite(device).all() and np.ptp(device) else host[rows], table.path)
    return TimestampRows(files, host, device, _flags(table))


def _device_times(table: Columns) -> Floats:
    """With no unit in the heading, the unit is found later from the pace of the host's times."""
    column = table.find(_DEVICE_NAME)
    return np.full(len(table), np.nan) if column is None else table.measured([column], TIME)[:, 0]


def _rows_by_sensor(files: list[str]) -> list[list[int]]:
    """One table may list cameras that fire together. A sensor's files differ in their last number only."""
    rows = defaultdict(list)
    for file, row in {file: row for row, file in enumerate(files)}.items():
        rows[re.sub(r"\d[\d.]*(?=\D*$)", "", file)].append(row)
    return list(rows.values())


def _flags(table: Columns) -> Bools:
    column = table.find("pps")
    cells = [""] * len(table) if column is None else table.text(column)
    flags = [_FLAGS.get(re.sub(r"[.,]0*$", "", cell.lower())) for cell in cells]
    if None in flags:
        row = flags.index(None)
        raise InputError(f"{table.path}, line {table.lines[row]}: 'pps' must be 0 or 1, not {cells[row][:40]!r}.")
    return np.array(flags, bool)
