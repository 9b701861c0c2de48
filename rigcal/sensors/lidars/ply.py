"""The vertices of a PLY file: ascii, or binary of either byte order."""

import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rigcal.errors import InputError
from rigcal.files.limits import MAX_CLOUD_POINTS, require_within
from rigcal.files.text import read_bytes, read_text
from rigcal.sensors.lidars.fields import Fields

_HEADER_END = re.compile(rb"(?:^|(?<=\r))[ \t]*end_header[ \t]*(\r\n|\n|\r|\Z)", re.MULTILINE)
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)}


@dataclass
class _Element:
    """``properties`` holds each scalar's name and type. An element with a list among them has rows of no fixed size."""

    name: str
    count: int
    properties: list[tuple[str, str]] = field(default_factory=list)
    has_list: bool = False


def read_ply(path: Path) -> Fields:
    content = read_bytes(path)
    if b"\0" in content[:8]:  # saved as UTF-16 by a shell's redirection
        content = read_text(path).encode()
    try:
        end = _HEADER_END.search(content)
        if end is None:
            raise ValueError("it has no end_header line")
        encoding, elements = _parse_header(content[: end.start()].decode("utf-8-sig", "replace"))
        names = [element.name for element in elements]
        if "vertex" not in names:
            raise ValueError("it has no vertices")
        *before, vertices = elements[: names.index("vertex") + 1]
        require_within(path, "points", vertices.count, MAX_CLOUD_POINTS, "Save one scan a file.")
        body = content[end.end() :]
        return _ascii(body, before, vertices) if encoding == "ascii" else _binary(body, before, vertices)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: not a readable PLY file: {error}. Copy or export it again.") from None


def _parse_header(text: str) -> tuple[str, list[_Element]]:
    encoding, elements = "", list[_Element]()
    for line in text.splitlines():
        match line.split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                encoding = name
            case ["element", name, count] if int(count) >= 0:
                elements.append(_Element(name, int(count)))
            case ["property", "list", *_] if elements:
                elements[-1].has_list = True
            case ["property", kind, name] if elements and encoding and kind in _TYPES:
                if not elements[-1].has_list:
                    elements[-1].properties.append((name, _BYTE_ORDERS[encoding] + _TYPES[kind]))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"its header has the line '{line.strip()[:60]}'")
    return encoding, elements


def _ascii(body: bytes, before: list[_Element], vertices: _Element) -> Fields:
    skipped = sum(element.count for element in before)
    rows = [row for row in body.replace(b",", b".").splitlines() if row.strip()][skipped : skipped + vertices.count]
    if len(rows) < vertices.count:
        raise ValueError(f"it is cut off after {len(rows)} of {vertices.count} points")
    columns = range(len(vertices.properties))
    table = np.zeros((0, len(columns)))
    if rows:
        table = np.loadtxt(io.BytesIO(b"\n".join(rows)), ndmin=2, usecols=columns, comments=None)
    with np.errstate(all="ignore"):
        return {name: table[:, column].astype(kind) for column, (name, kind) in enumerate(vertices.properties)}


def _binary(body: bytes, before: list[_Element], vertices: _Element) -> Fields:
    if any(element.has_list and element.count for element in [*before, vertices]):
        raise ValueError("it has lists among or before its vertices, which no point cloud needs")
    start = sum(element.count * np.dtype(element.properties).itemsize for element in before)
    row = np.dtype(vertices.properties)
    if len(body) < start + vertices.count * row.itemsize:
        raise ValueError("it is cut off")
    table = np.frombuffer(body, row, vertices.count, start)
    return {name: table[name] for name, _ in vertices.properties}
