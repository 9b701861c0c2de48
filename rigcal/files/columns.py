"""A table of measurements, whose columns are asked for by their headings and come back in SI units.

A name is a regular expression for a whole heading, in lower case, with underscores between words and without its unit.
Columns that nobody asks for may hold text, or nothing.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.errors import InputError, warn
from rigcal.files.headings import TIME, Heading, Quantity
from rigcal.files.table_layout import HEAD_LINES, find_layout, is_value, with_times_joined
from rigcal.files.tables import has_content, split_cells, to_number, unescaped
from rigcal.files.text import read_text
from rigcal.files.times import LATEST_UNIX_SECONDS, SECONDS_A_WEEK, in_seconds, parse_date, unix_from_gps

_WEEK = "(gps_?)?week(_num(ber)?)?"
_SECONDS_OF_WEEK = "(gps_?)?(tow|sow|(time|seconds?)_of_week|week_seconds)"
# Best first: a message's own stamp comes before the time at which it was logged.
TIME_NAMES = (
    "(.*_)?header_stamp",
    "time",
    "time_?stamps?",
    "t|ts|stamp",
    "(utc|unix|epoch|posix|ros)(_?time(_?stamp)?)?|time(_?stamp)?_(utc|unix)|date_?time(_utc)?",
    "(host|system|sys)_?time(_?stamp)?",
    "gps(_?time(_?stamp)?)?|time(_?stamp)?_gps",
    _SECONDS_OF_WEEK,
    "(n|nano|u)?sec(ond)?s?",
)
_BLANKS = frozenset({"", "-", "na", "n/a", "#n/a", "null", "none"})
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LINES_LISTED = 3


@dataclass(frozen=True, eq=False)
class Columns:
    """``headings`` is empty if the table has none. ``lines`` are the line numbers of the ``rows``."""

    path: Path
    headings: tuple[Heading, ...]
    delimiter: str
    rows: list[str]
    lines: list[int]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return max(map(len, self._cells)) if self._all_numbers is None else self._all_numbers.shape[1]

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        matches = self._matching(names)
        # Beside latitude, sigma_latitude is something else.
        found = [self.headings[column].name for column in matches]
        matches = [
            at
            for at, name in zip(matches, found, strict=True)
            if not name.endswith(tuple(f"_{other}" for other in found))
        ]
        if len(matches) > 1:
            both = " and ".join(f"'{self.headings[column].text}'" for column in matches)
            raise InputError(f"{self.path}: the columns {both} could each be meant. Remove or rename all but one.")
        return matches[0] if matches else None

    def find_all(self, *choices: Sequence[str]) -> list[int] | None:
        """The columns of the first choice, such as ``("x", "y", "z")``, of which the table has every name."""
        for names in choices:
            if all(self._matching([name]) for name in names):
                return [column for column in map(self.find, names) if column is not None]
        return None

    def lacks(self, what: str, cure: str) -> InputError:
        listed = ", ".join(heading.text for heading in self.headings if heading.text)
        return InputError(f"{self.path}: no heading names {what}; they are {listed[:300]}. {cure}")

    def text(self, column: int) -> list[str]:
        return [unescaped(cells[column]) if column < len(cells) else "" for cells in self._cells]

    def numbers(self, column: int) -> Floats:
        """As they are written. An empty cell is NaN."""
        if self._all_numbers is not None and column < self._all_numbers.shape[1]:
            return self._all_numbers[:, column]
        cells = self.text(column)
        with suppress(ValueError):
            return np.array(cells, float)
        # Among numbers with decimal points, the comma of 1,200 is no decimal comma.
        has_points = any("." in cell for cell in cells)
        values = (None if has_points and _THOUSANDS.fullmatch(cell) else to_number(cell) for cell in cells)
        return self._parsed(column, cells, values, "a plain number")

    def measured(self, columns: Sequence[int], quantity: Quantity, unstated: float = 1) -> Floats:
        """(rows, columns) in SI units. ``unstated`` is the size of the unit where the headings give none."""
        sizes = [self.unit(column, quantity) for column in columns]
        if None in sizes and set(sizes) - {None, unstated}:
            named = ", ".join(self.headings[column].text for column in columns)
            raise InputError(f"{self.path}: only some of {named} state their unit. Add it to each heading.")
        return np.column_stack([self.numbers(column) for column in columns]) * [size or unstated for size in sizes]

    def unit(self, column: int, quantity: Quantity) -> float | None:
        """The size of the unit that the heading states, if it states one."""
        return self.headings[column].size(quantity, self.path) if self.headings else None

    def times(self, names: Sequence[str] = TIME_NAMES) -> Floats | None:
        """Seconds, from one column or from two: seconds and nanoseconds, a date and a time, or GPS week and seconds."""
        matches = self._matching(names)
        if len(matches) == 2 and (parts := self._whole_and_fraction(matches)) is not None:
            return parts
        column, week, date = self.find(*names), self.find(_WEEK), self.find("(utc_)?date")
        if column is None:
            return None if date is None or ":" not in self.text(date)[0] else self.seconds(date)
        if date is not None and re.match(r"\d\d?:", self.text(column)[0]):
            cells = [f"{day} {time}" for day, time in zip(self.text(date), self.text(column), strict=True)]
            return self._dates(column, cells)
        seconds = self.seconds(column)
        if week is None or (seconds > SECONDS_A_WEEK).mean() > 0.5:
            return seconds
        return unix_from_gps(self.numbers(week), seconds)

    def seconds(self, column: int) -> Floats:
        """ISO dates, or numbers in the heading's unit, or Unix times whose size tells their unit."""
        if self._holds_dates(column):
            return self._dates(column, self.text(column))
        unit = self.unit(column, TIME)
        if unit is None:
            return in_seconds(self.numbers(column))
        seconds = self.numbers(column) / round(1 / unit)
        if (np.abs(seconds) > LATEST_UNIX_SECONDS).mean() > 0.5:
            raise InputError(f"{self.path}: '{self.headings[column].text}' is too large for that unit. Correct it.")
        return seconds

    def states_time_unit(self, column: int) -> bool:
        return self._holds_dates(column) or self.unit(column, TIME) is not None

    def with_values(self) -> list[int]:
        """The columns that hold neither text nor nothing."""
        if self._all_numbers is not None:
            return list(range(self._all_numbers.shape[1]))
        head = self._cells[:HEAD_LINES]
        columns = [[cells[column] for cells in head if column < len(cells)] for column in range(max(map(len, head)))]
        filled = [[cell for cell in cells if cell.lower() not in _BLANKS] for cells in columns]
        return [column for column, cells in enumerate(filled) if 2 * sum(map(is_value, cells)) >= max(len(cells), 1)]

    def warn_of(self, left_out: Bools, reason: str) -> None:
        """Name the rows that the caller is about to leave out."""
        warn_of_rows(self.path, "line", np.asarray(self.lines)[left_out].tolist(), reason)

    def _matching(self, names: Sequence[str]) -> list[int]:
        for name in names:
            if matches := [at for at, heading in enumerate(self.headings) if re.fullmatch(name, heading.name)]:
                return matches
        return []

    def _whole_and_fraction(self, columns: Sequence[int]) -> Floats | None:
        (small, fraction), (large, whole) = sorted((self.unit(column, TIME) or 1, column) for column in columns)
        if small == large or large != 1 or (self.numbers(fraction) * small >= 1).any():
            return None
        return self.numbers(whole) + self.numbers(fraction) * small

    def _holds_dates(self, column: int) -> bool:
        return self._all_numbers is None and ":" in next((cell for cell in self.text(column) if cell), "")

    def _dates(self, column: int, cells: list[str]) -> Floats:
        return self._parsed(column, cells, map(parse_date, cells), "Unix time or a date like 2024-01-31T12:00:00.5Z")

    def _parsed(self, column: int, cells: list[str], values: Iterable[float | None], wanted: str) -> Floats:
        parsed = list(values)
        for line, cell, value in zip(self.lines, cells, parsed, strict=True):
            if value is None and cell.lower() not in _BLANKS:
                name = f"'{self.headings[column].text}'" if self.headings else f"column {column + 1}"
                raise InputError(f"{self.path}, line {line}: {name} must be {wanted}, not {cell[:40]!r}. Correct it.")
        return np.array(parsed, float)

    @cached_property
    def _all_numbers(self) -> Floats | None:
        """The quick way, for a table that holds nothing else."""
        rows = [row.rstrip(self.delimiter + " ") for row in self.rows]
        if any(row.lstrip().startswith("#") for row in rows):
            return None  # a spreadsheet's error, which numpy would take for a comment
        if self.delimiter != "," and not any("." in row for row in rows):
            rows = [row.replace(",", ".") for row in rows]
        delimiter = None if self.delimiter == " " else self.delimiter
        try:
            values: Floats = np.loadtxt(rows, delimiter=delimiter, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return values

    @cached_property
    def _cells(self) -> list[list[str]]:
        """Raises InputError for a row whose cells may have slid into the wrong columns."""
        is_spaced = self.delimiter == " "
        rows = map(with_times_joined, self.rows) if is_spaced else self.rows
        table = [split_cells(row, self.delimiter, self.path) for row in rows]
        width = len(self.headings) or int(np.bincount(list(map(len, table))).argmax())
        for line, row, cells in zip(self.lines, self.rows, table, strict=True):
            if any(cells[width:]) or (is_spaced and len(cells) < width):
                raise InputError(
                    f"{self.path}, line {line}: expected {width} cells, not {row[:60]!r}. Correct or remove that line. "
                    "With decimal commas, part the cells with semicolons."
                )
        return table


def read_columns(path: Path, familiar: Iterable[str]) -> Columns:
    """``familiar`` holds the names that the caller knows, which tell the headings from titles and comments."""
    lines = read_text(path).split("\n")
    delimiter, start, headings = find_layout(lines[:HEAD_LINES], re.compile("|".join(familiar)), path)
    numbers = [number for number in range(start + 1, len(lines) + 1) if has_content(lines[number - 1])]
    return Columns(path, headings, delimiter, [lines[number - 1] for number in numbers], numbers)


def warn_of_rows(where: object, noun: str, numbers: Sequence[int], reason: str) -> None:
    if numbers:
        listed = ", ".join(map(str, numbers[:_LINES_LISTED]))
        more = f" and {len(numbers) - _LINES_LISTED} more" if len(numbers) > _LINES_LISTED else ""
        warn(f"{where}, {noun}{'s' if len(numbers) > 1 else ''} {listed}{more}: {reason}. Skipped.")
