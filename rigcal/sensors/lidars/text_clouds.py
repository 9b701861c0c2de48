"""Scans as text: rows of x y z and more, under headings or not. VeloView's CSV is one such."""

from itertools import chain
from pathlib import Path

import numpy as np

from rigcal.errors import InputError
from rigcal.files.columns import Columns, read_columns
from rigcal.files.headings import LENGTH
from rigcal.sensors.lidars.fields import INTENSITY_NAMES, POINT_TIME_NAMES, RING_NAMES, USUAL_COLUMNS, Fields

_AXES = (
    ("x", "y", "z"),
    tuple(f"(points?|pos(ition)?|p)_?{axis}|{axis}_coord(inate)?" for axis in "xyz"),
    tuple(f"points(_m_xyz)?_{index}" for index in range(3)),
    ("e|east(ing)?", "n|north(ing)?", "up?|z|h|height|elevation|alt(itude)?"),
)
_EXTRAS = {"ring": RING_NAMES, "intensity": INTENSITY_NAMES, "time": POINT_TIME_NAMES, "gps_time": ("gps_time",)}


def read_text_cloud(path: Path, names: tuple[str, ...] | None) -> tuple[Fields, bool]:
    """The fields, and whether the headings gave their unit, so that they are in metres.

    ``names`` are the user's, for every column or for those with numbers.
    """
    table = read_columns(path, chain(*_AXES, *_EXTRAS.values()), needs_headings=not names)
    if table.headings and not names:
        return _by_headings(table)
    columns = table.with_values()
    if names and len(names) == table.width:
        names = tuple(names[column] for column in columns)
    if names and len(names) != len(columns):
        raise InputError(f"{path}: has {len(columns)} columns, but 'columns' names {len(names)}. Name them all.")
    # Six or more unnamed columns are colours or normals, not intensity and ring.
    names = names or (USUAL_COLUMNS if len(columns) <= len(USUAL_COLUMNS) else USUAL_COLUMNS[:3])
    _warn_of_gaps(table, [column for name, column in zip(names, columns, strict=False) if name in ("x", "y", "z")])
    return {name: table.numbers(column) for name, column in zip(names, columns, strict=False)}, False


def _by_headings(table: Columns) -> tuple[Fields, bool]:
    axes = table.find_all(*_AXES)
    if axes is None:
        raise table.lacks("x, y and z", "Rename them, or set 'options: {columns: [x, y, z, ...]}'.")
    _warn_of_gaps(table, axes)
    fields = dict(zip("xyz", table.measured(axes, LENGTH).T, strict=True))
    filled = table.with_values()
    for field, names in _EXTRAS.items():
        column = table.find(*(f"(scalar_)?{name}" for name in names))
        if column is not None and column in filled:
            is_told = field.endswith("time") and table.states_time_unit(column)
            fields[field] = table.seconds(column) if is_told else table.numbers(column)
    return fields, any(table.unit(column, LENGTH) for column in axes)


def _warn_of_gaps(table: Columns, axes: list[int]) -> None:
    """A beam with no return lacks all three coordinates. A row that lacks only some was cut off or mistyped."""
    if axes:
        missing = np.isnan([table.numbers(column) for column in axes]).sum(axis=0)
        table.warn_of((missing > 0) & (missing < len(axes)), "a coordinate is missing")
