"""A motion sensor's log under the user's options: its columns in SI units, its times, and the rows that are valid."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, suggest
from rigcal.files.columns import Columns
from rigcal.files.headings import TIME, Quantity, parse_heading
from rigcal.files.in_memory import InMemory
from rigcal.files.schema import validate
from rigcal.files.time_columns import TIME_NAMES, TIME_PART_NAMES, read_times
from rigcal.files.times import require_unrounded, utc_from
from rigcal.files.timestamps import beside_kitti_data, read_timestamps
from rigcal.sensors.bags.bag import find_bag_files
from rigcal.sensors.in_memory import sequence_rows
from rigcal.sensors.navigation.nmea_log import is_nmea, read_nmea
from rigcal.sensors.navigation.options import MotionOptions
from rigcal.sensors.navigation.reading import Reading
from rigcal.sensors.navigation.tables import table_of_bag, table_of_files
from rigcal.sensors.navigation.validity import FLAG_NAMES, flagged, is_stray_time

MIN_SAMPLES = 8


class TooFewSamplesError(InputError):
    """The log was read, and holds next to no measurements, as an antenna's does indoors."""


@dataclass(frozen=True)
class LogKind:
    """The headings that it knows, its messages in a bag, and the names of a table that has none, by their number."""

    noun: str
    names: Sequence[str]
    message_types: Sequence[str]
    layouts: Sequence[str]
    reads_nmea: bool = False


class MotionLog:
    """``near`` is a time within the drive, or zero. ``given`` is the table of a caller's arrays."""

    def __init__(
        self, spec: SourceSpec, kind: LogKind, near: float, reading: Reading | None, given: Columns | None = None
    ) -> None:
        self.options = validate(MotionOptions, spec.options, f"{spec.data}: options")
        self.reading = Reading() if reading is None else reading
        self._kind, self._near, self._timestamps = kind, near, spec.timestamps
        table = self._opened(spec) if given is None else given
        self.table = self._with_users_names(replace(table, has_options=True))

    def advice(self, option: str) -> str:
        return f"Add `options: {{{option}}}`."

    def lacks(self, what: str, names: str, others: str = "") -> InputError:
        pairs = ", ".join(f"{name}: HEADING" for name in names.split())
        by_editing = f"Name {'the columns' if ' ' in names else 'its column'} {', '.join(names.split())}{others}."
        return self.table.lacks(what, self.table.cure(by_editing, f"columns: {{{pairs}}}"))

    def states_unit(self, columns: Sequence[int], quantity: Quantity) -> bool:
        return bool(self.options.unit_of(quantity)) or any(self.table.unit(column, quantity) for column in columns)

    def measured(self, columns: Sequence[int], names: str, quantity: Quantity, unstated: str) -> Floats:
        """In SI units. The option `units` overrules the headings, and those the unit that is ``unstated``."""
        table = self._with_unit(columns, quantity)
        values = table.measured(columns, quantity, quantity.units[unstated])
        self.take(columns, names, [table.headings[column].unit or unstated for column in columns])
        return values

    def numbers(self, columns: Sequence[int], names: str) -> Floats:
        self.take(columns, names)
        return np.column_stack([self.table.numbers(column) for column in columns])

    def take(self, columns: Sequence[int], names: str, units: Sequence[str] = ()) -> None:
        for index, (column, name) in enumerate(zip(columns, names.split(), strict=True)):
            label, sign = self.table.label(column), "-" if column in self.table.negated else ""
            self.reading.columns[label] = sign + name + (f", in {units[index]}" if units else "")
            self.reading.sources[name] = label

    @cached_property
    def times(self) -> Floats | None:
        """UTC seconds: the table's own, or else those of a `timestamps` file."""
        table = self._with_unit(self.table.matching(*TIME_NAMES)[:1], TIME)
        if own := read_times(table, scale=self.options.time_scale, near=self._near):
            self.reading.columns |= {table.label(column): f"time: {own.form}" for column in own.columns}
            return own.seconds
        if self._timestamps is None:
            return None
        frames = self.frames
        count = frames.max() + 1 if isinstance(self._timestamps, InMemory) else None
        times = read_timestamps(self._timestamps, count).host
        if frames.max() >= len(times):
            raise InputError(
                f"{self._timestamps}: has {len(times)} times, and {table.path} goes on to frame {frames.max()}."
            )
        return utc_from(times[frames], self.options.time_scale or "utc")

    @property
    def frames(self) -> Ints:
        return self.table.lines if self.table.noun == "frame" else np.arange(len(self.table))

    def required_times(self) -> Floats:
        if self.times is None:
            raise self.lacks("a time", "time", ", or give a `timestamps` file with a line for each row")
        return self.times

    def valid_rows(self, times: Floats, values: Sequence[Floats], faults: Mapping[str, Bools], least: int) -> Ints:
        """In the order of time. Each other row is counted and named, under the first of its faults."""
        faults = {**flagged(self.table, self.reading), **faults}
        if self.table.cells.ends_early:
            faults["it is cut off"] = np.arange(len(times)) == len(times) - 1
        is_valid = ~np.any(list(faults.values()), axis=0)
        faults["the time is missing, or far from the others"] = is_stray = is_stray_time(times, is_valid)
        is_valid &= ~is_stray
        rows = np.flatnonzero(is_valid)[np.unique(times[is_valid], return_index=True)[1]]
        if len(rows) < is_valid.sum():
            # A row that was written twice says nothing of rounding.
            distinct = np.unique(np.column_stack([times, *values])[is_valid], axis=0)
            require_unrounded(distinct[:, 0], self.table.path)
        faults["the time repeats an earlier one"] = np.bincount(rows, minlength=len(times)) == 0

        is_named, skipped = np.zeros(len(times), bool), {}
        for reason, has_fault in faults.items():
            if (has_fault & ~is_named).any():
                skipped[reason] = has_fault & ~is_named
            is_named |= has_fault
        if len(rows) < least:
            raise self._too_few(len(rows), least, skipped)
        for reason, left_out in skipped.items():
            self.table.warn_of(left_out, reason)
            self.reading.skipped[reason] = int(left_out.sum()), self.table.listed(left_out)
        for column in range(len(self.table.headings)):
            self.reading.columns.setdefault(self.table.label(column), "not used")
        return rows

    def _too_few(self, count: int, least: int, skipped: Mapping[str, Bools]) -> InputError:
        causes = "".join(f" In {self.table.listed(rows)}, {reason}." for reason, rows in skipped.items())
        cure = "Check the columns and the times, and record for longer." if skipped else "Record for longer."
        return TooFewSamplesError(
            f"{self.table.path}: holds {count} usable {self._kind.noun}, of {least} needed.{causes} {cure}"
        )

    def _opened(self, spec: SourceSpec) -> Columns:
        options, kind = self.options, self._kind
        if find_bag_files(spec.data):
            return table_of_bag(spec, kind.message_types, options.clock, options.time_scale)
        if kind.reads_nmea and spec.data.is_file() and is_nmea(spec.data):
            return read_nmea(spec.data, self._near)
        is_listed = isinstance(options.columns, tuple) and bool(options.columns)
        users = options.columns.values() if isinstance(options.columns, dict) else ()
        headings = [re.escape(parse_heading(text).name) for text in users if text and not text.lstrip("-").isdecimal()]
        table, records = table_of_files(spec.data, (*kind.names, *TIME_PART_NAMES, *headings), not is_listed)
        if records:
            self._timestamps = self._timestamps or beside_kitti_data(records)
        return table if table.headings or is_listed else self._with_usual_names(table, spec.data)

    def _with_usual_names(self, table: Columns, path: Path) -> Columns:
        columns = table.with_values()
        layouts = [layout.split() for layout in self._kind.layouts]
        if names := next((names for names in layouts if len(names) == len(columns)), None):
            return table.with_names(dict(zip(columns, names, strict=True)))
        if self.options.columns:
            return table.with_names({})
        line = self.advice(f"columns: [{', '.join(layouts[0])}]")
        raise InputError(
            f"{path}: {len(columns)} columns with no headings are no known {self._kind.noun}. Name each, in order, "
            f"with _ for one that is not needed. {line}"
        )

    def _with_users_names(self, table: Columns) -> Columns:
        given = self.options.columns
        if not given:
            return table
        if isinstance(given, tuple):
            names = dict(zip(self._listed_columns(table, len(given)), (name or "" for name in given), strict=False))
            return replace(table.with_names(names), named=frozenset(names))
        known = re.compile("|".join((*self._kind.names, *TIME_PART_NAMES, *FLAG_NAMES, "date|zone")))
        names, negated, displaced = {}, set(), dict[int, str]()
        for name, source in given.items():
            plain = parse_heading(name).name
            if not known.fullmatch(plain) and plain not in (heading.name for heading in table.headings):
                usual = {word for layout in self._kind.layouts for word in layout.split()}
                raise InputError(f"{table.path}: options: `columns` has no use for '{name}'. {suggest(name, usual)}")
            displaced |= dict.fromkeys(table.matching(re.escape(plain)), "")
            if source is not None:
                column = _column_of(table, source.removeprefix("-"))
                names[column] = name
                negated |= {column} if source.startswith("-") else set()
        return replace(table.with_names(displaced | names), named=frozenset(names), negated=frozenset(negated))

    def _listed_columns(self, table: Columns, count: int) -> Sequence[int]:
        """The names are for every column, or for those with numbers. A message's flags keep theirs."""
        if count == table.width or (table.noun == "message" and count < table.width):
            return range(table.width)
        if count == len(columns := table.with_values()):
            return columns
        raise InputError(
            f"{table.path}: has {table.width} columns, but `columns` names {count}. Name them all, with _ for one that "
            "is not needed. A date and its time are one column."
        )

    def _with_unit(self, columns: Sequence[int], quantity: Quantity) -> Columns:
        unit = self.options.unit_of(quantity)
        headings = (
            one._replace(unit=unit) if unit and at in columns else one for at, one in enumerate(self.table.headings)
        )
        return replace(self.table, headings=tuple(headings))


def table_of_rows(spec: SourceSpec, names: str) -> Columns | None:
    """Of the rows that a Python caller gave for an IMU or an antenna, if one did."""
    if spec.sequence is None:
        return None
    times, rows = sequence_rows(spec, names.split())
    values = np.column_stack([times, rows])
    return Columns.of_numbers(spec.data, ["time (s)", *names.split()], values, np.arange(len(rows)), "row")


def _column_of(table: Columns, source: str) -> int:
    """By its heading, with its unit or without, or by its number from 1."""
    labels = [table.label(column) for column in range(len(table.headings))]
    for is_meant in (
        lambda label: label.lower() == source.lower(),
        lambda label: parse_heading(label).name == parse_heading(source).name,
    ):
        if len(matches := [column for column, label in enumerate(labels) if is_meant(label)]) == 1:
            return matches[0]
    if source.isdecimal() and 0 < int(source) <= len(labels):
        return int(source) - 1
    raise InputError(f"{table.path}: no one column is '{source}'. {suggest(source, labels)} Its number will do too.")
