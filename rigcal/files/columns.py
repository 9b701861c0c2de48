"""A table of measurements, whose columns are asked for by their headings and come back in SI units.

A name is a regular expression for a whole heading, in lower case, with underscores between words and without its unit.
Columns that nobody asks for may hold text, or nothing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.errors import InputError, warn
from rigcal.files.cells import NumberCells, TextCells
from rigcal.files.headings import TIME, Heading, Quantity, parse_heading
from rigcal.files.table_layout import HEAD_LINES, find_layout, is_value
from rigcal.files.tables import to_number
from rigcal.files.text import read_text
from rigcal.files.times import LATEST_UNIX_SECONDS, in_seconds, parse_date

_BLANKS = frozenset({"", "-", "na", "n/a", "#n/a", "null", "none"})
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LINES_LISTED = 3
_HEAD_CHARACTERS = 1 << 22


@dataclass(frozen=True, eq=False)
class Columns:
    """``headings`` is empty if the table has none. ``lines`` number the rows, each of which is a ``noun``.

    ``preamble`` is the text above the rows. The user has ``named`` some columns, which are then found before any other,
    and has ``negated`` some. ``has_options`` says whether the user can do so, and can give units.
    """

    path: Path | str
    headings: tuple[Heading, ...]
    cells: TextCells | NumberCells
    lines: Ints
    noun: str = "line"
    preamble: str = ""
    named: frozenset[int] = frozenset()
    negated: frozenset[int] = frozenset()
    has_options: bool = False

    @classmethod
    def of_numbers(cls, where: Path | str, headings: Sequence[str], values: Floats, lines: Ints, noun: str) -> Columns:
        cells = NumberCells(np.reshape(values, (len(lines), len(headings))).astype(float))
        return cls(where, tuple(map(parse_heading, headings)), cells, lines, noun)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return self.cells.width

    def with_names(self, names: Mapping[int, str]) -> Columns:
        """A name may state a unit. If it does not, the column keeps that of its heading."""
        headings = list(self.headings) or [Heading("", "", "")] * self.width
        for column, text in names.items():
            new = parse_heading(text)
            headings[column] = headings[column]._replace(name=new.name, unit=new.unit or headings[column].unit)
        return replace(self, headings=tuple(headings))

    def label(self, column: int) -> str:
        """The column's heading as it is written, or else its number from 1."""
        return (self.headings[column].text if self.headings else "") or str(column + 1)

    def quoted(self, column: int) -> str:
        return f"'{self.label(column)}'" if self.headings and self.headings[column].text else f"column {column + 1}"

    def matching(self, *names: str) -> list[int]:
        """The columns with the first of these names that the table has."""
        for among in (sorted(self.named), range(len(self.headings))):
            for name in names:
                if matches := [at for at in among if re.fullmatch(name, self.headings[at].name)]:
                    return matches
        return []

    def find(self, *names: str) -> int | None:
        """The one column of ``matching``. Copies of it do not count."""
        matches = self.matching(*names)
        # Beside latitude, sigma_latitude is something else.
        endings = tuple(f"_{self.headings[column].name}" for column in matches)
        matches = [column for column in matches if not self.headings[column].name.endswith(endings)]
        if any(self.text(column) != self.text(matches[0]) for column in matches[1:]):
            both, name = " and ".join(map(self.quoted, matches)), self.headings[matches[0]].name
            cure = self.cure("Remove or rename all but one.", f"columns: {{{name}: {matches[0] + 1}}}")
            raise InputError(f"{self.path}: the columns {both} could each be meant. {cure}")
        return matches[0] if matches else None

    def choose(self, *choices: Sequence[str]) -> int | None:
        """The index of the first choice, such as ``("x", "y", "z")``, of which the table has every name.

        The choice with most columns that the user named goes first.
        """
        counts = {
            index: sum(bool(self.named.intersection(self.matching(name))) for name in names)
            for index, names in enumerate(choices)
            if all(map(self.matching, names))
        }
        return max(counts, key=counts.__getitem__, default=None)

    def find_all(self, *choices: Sequence[str]) -> list[int] | None:
        """The columns of the choice that ``choose`` takes."""
        index = self.choose(*choices)
        return None if index is None else [column for column in map(self.find, choices[index]) if column is not None]

    def cure(self, by_editing: str, option: str) -> str:
        """What to tell the user: the line for rig.yaml, where the reader has such options."""
        return f"{by_editing} Or add `options: {{{option}}}`." if self.has_options else by_editing

    def lacks(self, what: str, cure: str) -> InputError:
        listed = ", ".join(heading.text or heading.name for heading in self.headings if heading.text or heading.name)
        return InputError(f"{self.path}: no heading names {what}; they are {listed[:300]}. {cure}")

    def text(self, column: int) -> list[str]:
        return self.cells.text(column)

    def first_text(self, column: int) -> str:
        """The first cell near the top that is not empty."""
        return next((cell for cell in self.cells.text(column, HEAD_LINES) if cell.lower() not in _BLANKS), "")

    def numbers(self, column: int) -> Floats:
        """As they are written. An empty cell is NaN."""
        values = self.cells.all_numbers
        numbers = self._from_text(column) if values is None or column >= values.shape[1] else values[:, column]
        return -numbers if column in self.negated else numbers

    def measured(self, columns: Sequence[int], quantity: Quantity, unstated: float = 1) -> Floats:
        """(rows, columns) in SI units. ``unstated`` is the size of the unit where the headings give none."""
        sizes = [self.unit(column, quantity) for column in columns]
        if None in sizes and set(sizes) - {None, unstated}:
            unit = next(self.headings[column].unit for column in columns if self.headings[column].unit)
            cure = self.cure("Add it to each heading.", f"units: [{unit}]")
            raise InputError(
                f"{self.path}: only some of {', '.join(map(self.label, columns))} state their unit. {cure}"
            )
        return np.column_stack([self.numbers(column) for column in columns]) * [size or unstated for size in sizes]

    def unit(self, column: int, quantity: Quantity) -> float | None:
        """The size of the unit that the heading states, if it states one."""
        if not self.headings:
            return None
        try:
            return self.headings[column].size(quantity, self.path)
        except InputError as error:
            raise InputError(self.cure(str(error), f"units: [{next(iter(quantity.units))}]")) from None

    def seconds(self, column: int) -> Floats:
        """ISO dates, or numbers in the heading's unit, or Unix times whose size tells their unit."""
        if self.holds_dates(column):
            return self.dates(column, self.text(column))
        unit = self.unit(column, TIME)
        if unit is None:
            return in_seconds(self.numbers(column))
        seconds = self.numbers(column) / round(1 / unit)
        if (np.abs(seconds) > LATEST_UNIX_SECONDS).mean() > 0.5:
            cure = self.cure("Correct it.", "units: [ns]")
            raise InputError(f"{self.path}: {self.quoted(column)} is too large for that unit. {cure}")
        return seconds

    def states_time_unit(self, column: int) -> bool:
        return self.holds_dates(column) or self.unit(column, TIME) is not None

    def holds_dates(self, column: int) -> bool:
        return self.cells.all_numbers is None and ":" in self.first_text(column)

    def dates(self, column: int, cells: list[str]) -> Floats:
        return self.parsed(column, cells, map(parse_date, cells), "Unix time or a date like 2024-01-31T12:00:00.5Z")

    def parsed(self, column: int, cells: list[str], values: Iterable[float | None], wanted: str) -> Floats:
        """``values`` has None for a cell that is not what is ``wanted``. A row that was cut off may have such."""
        parsed = list(values)
        for line, cell, value in zip(self.lines, cells, parsed, strict=True):
            if value is None and cell.lower() not in _BLANKS and not (line == self.lines[-1] and self.cells.ends_early):
                raise InputError(
                    f"{self.path}, line {line}: {self.quoted(column)} must be {wanted}, not {cell[:40]!r}. Correct it."
                )
        return np.array(parsed, float)

    def with_values(self) -> list[int]:
        """The columns that hold neither text nor nothing."""
        if self.cells.all_numbers is not None:
            return list(range(self.width))
        columns = [self.cells.text(column, HEAD_LINES) for column in range(self.width)]
        filled = [[cell for cell in cells if cell.lower() not in _BLANKS] for cells in columns]
        return [column for column, cells in enumerate(filled) if 2 * sum(map(is_value, cells)) >= max(len(cells), 1)]

    def warn_of(self, left_out: Bools, reason: str) -> None:
        """Name the rows that the caller is about to leave out."""
        if left_out.any():
            warn(f"{self.path}, {self.listed(left_out)}: {reason}. Skipped.")

    def listed(self, rows: Bools) -> str:
        numbers = self.lines[rows]
        more = f" and {len(numbers) - _LINES_LISTED} more" if len(numbers) > _LINES_LISTED else ""
        return f"{self.noun}{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:_LINES_LISTED]))}{more}"

    def _from_text(self, column: int) -> Floats:
        with suppress(ValueError):
            return np.fromiter(map(float, self.cells.each_text(column)), float, len(self))
        cells = self.text(column)
        # Among numbers with decimal points, the comma of 1,200 is no decimal comma.
        has_points = any("." in cell for cell in cells)
        values = (None if has_points and _THOUSANDS.fullmatch(cell) else to_number(cell) for cell in cells)
        return self.parsed(column, cells, values, "a plain number")


def read_columns(path: Path, familiar: Iterable[str], *, needs_headings: bool = True) -> Columns:
    """``familiar`` holds the names that the caller knows, which tell the headings from titles and comments.

    Unless it ``needs_headings``, those that do not fit the columns are passed over.
    """
    text = read_text(path)
    head = text[:_HEAD_CHARACTERS].split("\n", HEAD_LINES)[:HEAD_LINES]
    delimiter, start, headings = find_layout(head, re.compile("|".join(familiar)), path, needs_headings)
    cells = TextCells(path, text, start, delimiter, len(headings))
    return Columns(path, headings, cells, cells.lines, preamble="\n".join(head[:start]))
