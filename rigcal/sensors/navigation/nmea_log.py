"""The fixes in a log of NMEA sentences, which may lie among a logger's own stamps or a receiver's binary messages."""

import re
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.errors import InputError
from rigcal.files.columns import Columns
from rigcal.files.text import read_bytes
from rigcal.files.times import DAY, unwrapped
from rigcal.sensors.nmea import Sentence, parse_sentence

_SENTENCE = re.compile(rb"\$[A-Z]{2}(GGA|RMC|ZDA),[-+\w.,]*(\*[0-9A-Fa-f]{2})?")
_HEADINGS = ("time (s)", "lat", "lon", "alt", "fix_quality", "void", "cut_off")
_GGA_COMMAS = 14
_BYTES_SEARCHED = 1 << 20
# Sentences that follow each other are of one drive if their times of day are within this many seconds.
_SAME_DRIVE = 3600.0


def is_nmea(path: Path) -> bool:
    return bool(_SENTENCE.search(_as_ascii(read_bytes(path)[:_BYTES_SEARCHED])))


def read_nmea(path: Path, near: float) -> Columns:
    """A row for each GGA. ``near`` is a time within the drive, for a log that has no date."""
    found = [
        (number, match)
        for number, line in enumerate(_as_ascii(read_bytes(path)).splitlines(), 1)
        for match in _SENTENCE.finditer(line)
    ]
    has_checksums = 2 * sum(bool(match[2]) for _, match in found) > len(found)
    lines, rows, dates, voids = [], list[tuple[float, ...]](), [], []
    for number, match in found:
        sentence = _if_whole(match, has_checksums)
        if match[1] == b"GGA":
            lines.append(number)
            rows.append((sentence.time, *sentence.geodetic, sentence.quality) if sentence else (np.nan,) * 5)
        elif sentence and not sentence.is_void:
            dates.append((len(rows), sentence.time))
        elif sentence and sentence.kind == "RMC":
            voids.append(sentence.time % DAY)
    if not rows:
        raise InputError(f"{path}: holds no GGA sentence, and only those have a height. Set the receiver to log GGA.")
    values = np.array(rows)
    is_void, is_cut_off = np.isin(values[:, 0].round(3), np.round(voids, 3)), np.isnan(values[:, -1])
    timed = np.flatnonzero(np.isfinite(values[:, :4]).all(axis=1) & ~is_void)
    if len(timed):
        rows_before, times = np.reshape(dates, (-1, 2)).T
        values[timed, 0] = _dated(values[timed, 0], np.asarray(np.searchsorted(timed, rows_before)), times, near)
    return Columns.of_numbers(path, _HEADINGS, np.column_stack([values, is_void, is_cut_off]), np.array(lines), "line")


def _as_ascii(raw: bytes) -> bytes:
    """Without its zero bytes, ASCII in UTF-16 or UTF-32 is plain ASCII."""
    return raw.replace(b"\0", b"")


def _if_whole(match: re.Match[bytes], has_checksums: bool) -> Sentence | None:
    is_whole = match[2] or not (has_checksums or (match[1] == b"GGA" and match[0].count(b",") < _GGA_COMMAS))
    return parse_sentence(match[0].decode()) if is_whole else None


def _dated(of_day: Floats, fixes_before: Ints, dates: Floats, near: float) -> Floats:
    """Each drive in the log takes the day that most of its own dates give. One with none follows the last."""
    times = unwrapped(of_day, DAY)
    drives = np.cumsum(np.abs(np.diff(times, prepend=times[0])) > _SAME_DRIVE)
    beside = np.clip(np.concatenate([fixes_before - 1, fixes_before]), 0, len(times) - 1)
    days = (np.tile(dates, 2) - times[beside]) / DAY
    agrees = np.abs(days - days.round()) * DAY < _SAME_DRIVE
    if not agrees.any():
        return times + DAY * round(((near or (dates[0] if len(dates) else 0)) - times[0]) / DAY)
    dated, shifts = np.unique(drives[beside][agrees]), np.zeros(drives[-1] + 1)
    for drive in dated:
        choices, votes = np.unique(days[agrees & (drives[beside] == drive)].round(), return_counts=True)
        shifts[drive] = choices[votes.argmax()]
    return times + DAY * shifts[dated[np.maximum(np.searchsorted(dated, drives, side="right") - 1, 0)]]
