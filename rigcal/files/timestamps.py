"""Timestamps files: rigcal's table, and KITTI's list of one time a line."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.errors import InputError
from rigcal.files.tables import TextTable, read_table, to_number
from rigcal.files.text import read_text

HEADINGS = ("file", "host_time", "device_time", "pps")
_FLAGS = {"": False, "0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_LATEST_UNIX_SECONDS = 1e10


@dataclass(frozen=True)
class TimestampRows:
    """``files`` is None for a plain list, whose line n belongs to frame n. A time that is left out is NaN."""

    files: list[str] | None
    host: Floats
    device: Floats
    pps: Bools


def read_timestamps(path: Path) -> TimestampRows:
    lines = read_text(path).rstrip().split("\n")
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    if _parse_time(first) is None:
        return _from_table(read_table(path, HEADINGS[:2]))
    lines = [line for line in lines if not line.startswith("#")]
    times = [_parse_time(line) if line.strip() else np.nan for line in lines]
    if None in times:
        raise InputError(f"{path}: {lines[times.index(None)][:40]!r} is not a time. Write one time a line.")
    return TimestampRows(None, in_seconds(np.array(times)), np.full(len(times), np.nan), np.zeros(len(times), bool))


def in_seconds(times: Floats) -> Floats:
    """Unix times in milli-, micro- or nanoseconds are told by their size."""
    size = np.nanmax(np.abs(times), initial=0)
    return times / next((unit for unit in (1, 1e3, 1e6) if size / unit < _LATEST_UNIX_SECONDS), 1e9)


def beside_kitti_data(folder: Path) -> Path | None:
    """KITTI keeps a sensor's timestamps.txt beside its data folder."""
    path = folder.parent / "timestamps.txt"
    return path if folder.name == "data" and path.is_file() else None


def _parse_time(line: str) -> float | None:
    if re.match(r"\s*\d{4}-\d\d-\d\d", line):
        try:
            moment = datetime.fromisoformat(line.strip())
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            return None
    number = to_number(line)
    return number if number is not None and abs(number) < 1e19 else None


def _from_table(table: TextTable) -> TimestampRows:
    if not len(table):
        raise InputError(f"{table.path}: there are no rows under the headings. Add one for each frame.")
    host = in_seconds(table.numbers("host_time", blank=np.nan))
    device = table.numbers("device_time", blank=np.nan) if "device_time" in table else np.full(len(table), np.nan)
    flags = table.text("pps") if "pps" in table else [""] * len(table)
    pps = [_FLAGS.get(re.sub(r"[.,]0*$", "", flag.lower())) for flag in flags]
    if None in pps:
        row = pps.index(None)
        raise InputError(f"{table.path}, line {table.lines[row]}: 'pps' must be 0 or 1, not {flags[row][:40]!r}.")
    if np.nanmax(np.abs([host, device / 1e9]), initial=0) > _LATEST_UNIX_SECONDS:
        raise InputError(f"{table.path}: its times are too large to be times. Write them in seconds.")
    return TimestampRows(table.text("file"), host, device, np.array(pps, bool))
