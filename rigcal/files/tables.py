"""Tables as spreadsheets and scripts save them: any delimiter, decimal commas, title rows, blank rows, comments."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.atomic import StrPath, replacing
from rigcal.files.headings import BRACKETS, TIME, Heading, parse_heading
from rigcal.files.text import read_text

_HEAD_LINES = 60
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# A spreadsheet's #N/A or #DIV/0! is a cell, and begins no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|%|```")
DELIMITERS = (";", "\t", ",", "|", " ")


@dataclass(frozen=True)
class TextTable:
    """``headings`` are in lower case, with underscores for spaces. ``lines`` are the rows' line numbers."""

    path: Path
    headings: tuple[str, ...]
    rows: list[list[str]]
    lines: list[int]
    as_written: tuple[Heading, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, heading: str) -> bool:
        return heading in self.headings

    def text(self, heading: str) -> list[str]:
        column = self.headings.index(heading)
        return [unescaped(row[column]) if column < len(row) else "" for row in self.rows]

    def numbers(self, heading: str, *, blank: float | None = None) -> Floats:
        """A column of finite numbers. An empty or NaN cell reads as ``blank``, or is an error without one."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.text(heading)):
            value = to_number(cell)
            if blank is not None and cell.lower() in ("", "-", "nan"):
                value = blank
            elif value is None or not np.isfinite(value):
                raise InputError(
                    f"{self.path}, line {self.lines[row]}: '{heading}' must be a number, not {cell[:40]!r}. Correct it."
                )
            values[row] = value
        return values

    def seconds(self, heading: str) -> Floats:
        return self.numbers(heading) * (self.as_written[self.headings.index(heading)].size(TIME, self.path) or 1)


def to_number(cell: str) -> float | None:
    """The cell's value, with a decimal point or comma; None if it is not a number."""
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def read_table(path: Path, required: Sequence[str]) -> TextTable:
    """The rows below the first line that holds every ``required`` heading. That line may be a comment."""
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines[:_HEAD_LINES], 1):
        for delimiter in DELIMITERS:
            parsed = split_headings(line.lstrip("#/% "), delimiter, path)
            headings = tuple(map(_key, parsed))
            if set(required) <= set(headings):
                body = [
                    (at, filled_cells(text, delimiter, path))
                    for at, text in enumerate(lines[number:], number + 1)
                    if has_content(text)
                ]
                _require_fit(path, body, len(headings))
                return TextTable(path, headings, [cells for _, cells in body], [at for at, _ in body], parsed)
    raise InputError(f"{path}: no row has the headings {', '.join(required)}. Put them in the first row.")


def write_csv(path: StrPath, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """None is an empty cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(csv_line(headings))
        file.writelines(map(csv_line, rows))


def csv_line(cells: Sequence[Any]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([_escaped(cell) for cell in cells])
    return line.getvalue().removesuffix("\r\n") + "\n"


def _escaped(cell: Any) -> Any:
    if isinstance(cell, np.generic):
        cell = cell.item()
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and to_number(cell) is None
    return f"'{cell}" if is_formula else cell


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def has_content(line: str) -> bool:
    content = line.lstrip(' \t,;"')
    return bool(content) and not _COMMENT.match(content)


def split_cells(line: str, delimiter: str, path: Path) -> list[str]:
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}: not a table ({error}). Check that this is the right file.") from None
    return [cell.strip() for cell in cells]


def filled_cells(line: str, delimiter: str, path: Path) -> list[str]:
    """The cells up to the last that is not empty."""
    cells = split_cells(line, delimiter, path)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_headings(line: str, delimiter: str, path: Path) -> tuple[Heading, ...]:
    # A unit stays with its name, whatever spaces and commas stand in its brackets.
    guarded = BRACKETS.sub(lambda match: re.sub("[ ,]", "\1", match[0]), line)
    return tuple(parse_heading(cell.replace("\1", " ")) for cell in filled_cells(guarded, delimiter, path))


def _key(heading: Heading) -> str:
    """Units in brackets are dropped: ``Host Time (s)`` is ``host_time``."""
    return re.sub(r"[ -]+", "_", BRACKETS.sub("", heading.text).lower())


def _require_fit(path: Path, body: list[tuple[int, list[str]]], width: int) -> None:
    for line, cells in body:
        if len(cells) > width:
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {width} headings. "
                "With decimal commas, part the cells with semicolons."
            )
