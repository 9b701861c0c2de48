"""PCL's PCD files: ascii, binary and binary_compressed, with padding and many-valued fields."""

import io
import re
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.errors import InputError
from rigcal.files.limits import MAX_CLOUD_POINTS, require_within
from rigcal.files.tables import to_number
from rigcal.files.text import read_bytes, read_text
from rigcal.geometry.transform import Transform
from rigcal.sensors.lidars.fields import Fields

_HEADER_BYTES = 1 << 16
_DATA_LINE = re.compile(rb"(?:^|(?<=\r))[ \t]*DATA[ \t]+(\w+)[ \t]*(\r?\n|\r|\Z)", re.MULTILINE | re.IGNORECASE)
# LZF's longest match turns 3 bytes into 264.
_LZF_BEST_RATIO = 88
_VIEWPOINT_LINE = re.compile(rb"(?:^|(?<=\r))[ \t]*VIEWPOINT[ \t]+([^\r\n]*)", re.MULTILINE | re.IGNORECASE)
# PCL's depth-camera grabbers write this half turn for its viewer, over points that are in the camera's frame.
_VIEWER_POSE = (0, 0, 0, 0, 1, 0, 0)
_MAX_NORM_ERROR = 0.01


@dataclass(frozen=True)
class _Field:
    name: str
    dtype: np.dtype[Any]
    count: int

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.count


def read_pcd(path: Path) -> Fields:
    content = _content(path)
    data_line = _DATA_LINE.search(content, 0, _HEADER_BYTES)
    try:
        if data_line is None:
            raise ValueError("it has no DATA line")
        fields, points = _parse_header(content[: data_line.start()].decode("utf-8-sig", "replace"))
        require_within(path, "points", points, MAX_CLOUD_POINTS, "Save one scan a file.")
        readers = {b"ascii": _ascii, b"binary": _binary, b"binary_compressed": _compressed}
        if data_line[1].lower() not in readers:
            raise ValueError(f"its DATA is '{data_line[1].decode()}'")
        if not points:
            return {field.name: np.empty(0) for field in fields}
        return readers[data_line[1].lower()](content[data_line.end() :], fields, points)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: not a readable PCD file: {error}. Copy or export it again.") from None


def read_viewpoint(path: Path) -> Transform | None:
    """The sensor's pose in the frame of the points. None for the identity, and for numbers that are no pose."""
    line = _VIEWPOINT_LINE.search(_content(path), 0, _HEADER_BYTES)
    values = np.array([to_number(word) for word in line[1].decode("latin-1").split()] if line else [], float)
    if len(values) != len(_VIEWER_POSE) or not np.isfinite(values).all() or (values == _VIEWER_POSE).all():
        return None
    translation, wxyz = values[:3], values[3:]
    if abs(np.linalg.norm(wxyz) - 1) > _MAX_NORM_ERROR or not (translation.any() or wxyz[1:].any()):
        return None
    return Transform.from_quaternion_xyzw(np.roll(wxyz, -1), translation)


def _content(path: Path) -> bytes:
    content = read_bytes(path)
    # A shell's redirection saves text as UTF-16.
    return read_text(path).encode() if b"\0" in content[:8] else content


def _parse_header(text: str) -> tuple[list[_Field], int]:
    header = {words[0].upper(): words[1:] for words in map(str.split, text.splitlines()) if len(words) > 1}
    names = header.get("FIELDS") or header.get("COLUMNS") or []
    sizes, kinds, counts = (
        header.get(key, [usual] * len(names)) for key, usual in (("SIZE", "4"), ("TYPE", "F"), ("COUNT", "1"))
    )
    if not names or not len(names) == len(sizes) == len(kinds) == len(counts):
        raise ValueError("FIELDS, SIZE, TYPE and COUNT do not match")
    fields = []
    for name, size, kind, count in zip(names, sizes, kinds, counts, strict=True):
        if kind.upper() not in ("F", "I", "U") or size not in ("1", "2", "4", "8") or int(count) < 0:
            raise ValueError(f"the field '{name}' has type {kind}, size {size} and count {count}")
        fields.append(_Field(name, np.dtype(f"<{kind.lower()}{size}"), int(count)))
    if "POINTS" not in header and "WIDTH" not in header:
        raise ValueError("it has no POINTS line")
    points = (
        int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * int(header.get("HEIGHT", "1")[0])
    )
    if points < 0:
        raise ValueError(f"it claims {points} points")
    return fields, points


def _ascii(body: bytes, fields: list[_Field], points: int) -> Fields:
    if not body.strip():
        raise ValueError("it is cut off after its header")
    table = np.loadtxt(io.BytesIO(body.replace(b",", b".").replace(b"\r", b"\n")), ndmin=2, comments=None)
    if table.shape[1] != sum(field.count for field in fields):
        fields = _without_padding(fields)
    if len(table) < points or table.shape[1] != sum(field.count for field in fields):
        raise ValueError(f"it holds {len(table)} rows of {table.shape[1]} values, which is not what its header says")
    starts = accumulate((field.count for field in fields), initial=0)
    return {field.name: table[:, start] for field, start in zip(fields, starts, strict=False) if field.count == 1}


def _binary(body: bytes, fields: list[_Field], points: int) -> Fields:
    *starts, step = accumulate((field.size for field in fields), initial=0)
    if len(body) < points * step:
        raise ValueError(f"it is cut off after {len(body) // step} of {points} points")
    return {
        field.name: np.ndarray(points, field.dtype, body, start, (step,))
        for field, start in zip(fields, starts, strict=True)
        if field.count == 1
    }


def _compressed(body: bytes, fields: list[_Field], points: int) -> Fields:
    import lzf

    packed_size, size = (int.from_bytes(body[start : start + 4], "little") for start in (0, 4))
    if size != points * sum(field.size for field in fields):
        fields = _without_padding(fields)
    if len(body) < 8 + packed_size or not 0 < size <= _LZF_BEST_RATIO * packed_size:
        raise ValueError("it is cut off")
    *starts, expected = accumulate((field.size * points for field in fields), initial=0)
    columns = lzf.decompress(body[8 : 8 + packed_size], size) if size == expected else None
    if columns is None or len(columns) != size:
        raise ValueError("its compressed data does not match its header")
    return {
        field.name: np.frombuffer(columns, field.dtype, points, start)
        for field, start in zip(fields, starts, strict=True)
        if field.count == 1
    }


def _without_padding(fields: list[_Field]) -> list[_Field]:
    """Some writers list PCL's ``_`` fields in the header and leave them out of the data."""
    return [field for field in fields if field.name != "_"]
