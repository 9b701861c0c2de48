"""Where a table's rows begin, what parts their cells, and which line holds its headings, if any does."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from rigcal.errors import InputError
from rigcal.files.headings import BRACKETS, Heading, is_unit, parse_heading
from rigcal.files.tables import DELIMITERS, filled_cells, has_content, split_headings, to_number
from rigcal.files.times import DATE

HEAD_LINES = 200
# A line of headings holds at least so many familiar names; prose that holds more is trying to be one.
_MIN_FAMILIAR = 2
_MAX_FAMILIAR_IN_PROSE = 3
# Three words over three columns are more often a title than headings.
_MAX_TITLE_WORDS = 3
_ROWS_SAMPLED = 20
_SPACED_DECIMAL_COMMAS = re.compile(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?( +|$)){2,}")
_DATE_AND_TIME = re.compile(rf"({DATE}) +(?=\d\d?:\d\d)")


class Layout(NamedTuple):
    """``start`` is the index of the first line that may hold a row."""

    delimiter: str
    start: int
    headings: tuple[Heading, ...]


def find_layout(head: list[str], familiar: re.Pattern[str], path: Path) -> Layout:
    delimiter, width, first_row = _commonest_rows(head, path)
    candidates = [
        (_count_familiar(headings, familiar), index, headings)
        for index, line in enumerate(head[:first_row])
        for headings in _readings(line, delimiter, path)
    ]
    for count, index, headings in sorted(candidates, reverse=True):
        if count < min(_MIN_FAMILIAR, width):
            break
        if fitted := _fitted(headings, head[index], delimiter, width, familiar):
            return _with_units(Layout(delimiter, index + 1, fitted), head, path)
        if count > _MAX_FAMILIAR_IN_PROSE or has_content(head[index]):
            raise InputError(
                f"{path}, line {index + 1}: {len(headings)} headings stand over {width} columns. Give each column one "
                "heading, and part the cells with commas, or with semicolons if the numbers have decimal commas."
            )
    return _without_familiar_headings(head[:first_row], delimiter, width, path)


def with_times_joined(line: str) -> str:
    """For rows that are parted by spaces, in which a date and its time would be two cells."""
    return _DATE_AND_TIME.sub(r"\1T", line) if ":" in line else line


def is_value(cell: str) -> bool:
    return to_number(cell) is not None or re.match(rf"{DATE}|[\d./-]*[ T]?\d\d?:\d\d", cell) is not None


def _commonest_rows(head: list[str], path: Path) -> tuple[str, int, int]:
    """The delimiter, width and first line of the commonest shape among the lines that hold values."""
    shapes = {}
    for index, line in enumerate(head):
        if has_content(line):
            delimiter = _delimiter_of(line, path)
            cells = filled_cells(with_times_joined(line) if delimiter == " " else line, delimiter, path)
            if values := sum(map(is_value, cells)):
                shapes[index] = values, len(cells), delimiter
            if values > 1 and list(shapes.values()).count(shapes[index]) == _ROWS_SAMPLED:
                break
    if not shapes:
        raise InputError(f"{path}: there are no rows of numbers. Check that this is the right file, and not empty.")
    # A long preamble of settings has few values a line, so lines count by their values.
    counts = Counter(shapes.values())
    commonest = max(reversed(counts), key=lambda shape: counts[shape] * shape[0])
    _, width, delimiter = commonest
    return delimiter, width, next(index for index, shape in shapes.items() if shape == commonest)


def _delimiter_of(line: str, path: Path) -> str:
    """The first that sets a value apart, as text may hold the others."""
    if _SPACED_DECIMAL_COMMAS.fullmatch(line.strip()):
        return " "
    present = [mark for mark in DELIMITERS if mark in line and not (mark == "\t" and ",\t" in line)]
    return next((mark for mark in present if any(map(is_value, filled_cells(line, mark, path)))), " ")


def _readings(line: str, delimiter: str, path: Path) -> list[tuple[Heading, ...]]:
    """A line's cells as headings. A comment need not be parted as the rows are, and may begin with a label."""
    if has_content(line):
        return [
            split_headings(line, mark, path) for mark in {delimiter, " "} if mark == delimiter or delimiter not in line
        ]
    bare = re.sub(r"^[#/%\s]*([\w ]+: )?", "", line)
    return [split_headings(bare, mark, path) for mark in DELIMITERS if mark in bare or mark == " "]


def _count_familiar(headings: tuple[Heading, ...], familiar: re.Pattern[str]) -> int:
    return sum(familiar.fullmatch(heading.name) is not None for heading in headings)


def _fitted(
    headings: tuple[Heading, ...], line: str, delimiter: str, width: int, familiar: re.Pattern[str]
) -> tuple[Heading, ...]:
    """The headings that stand over the columns; none if that cannot be told."""
    if len(headings) == width:
        return headings
    if delimiter != " " and delimiter in line:
        return headings if len(headings) > width else ()  # the last columns are empty
    runs = (headings[start : start + width] for start in range(len(headings) - width + 1))
    return next((run for run in runs if _count_familiar(run, familiar) == width), ())


def _with_units(layout: Layout, head: list[str], path: Path) -> Layout:
    """Survey software writes the units in a row of their own, under the headings."""
    cells = filled_cells(head[layout.start].lstrip("#%"), layout.delimiter, path)
    if not cells or any(map(is_value, cells)) or 2 * sum(map(is_unit, filter(None, cells))) <= sum(map(bool, cells)):
        return layout
    if len(cells) > len(layout.headings) or (layout.delimiter == " " and len(cells) < len(layout.headings)):
        raise InputError(f"{path}, line {layout.start + 1}: the units do not match the headings. Give one for each.")
    headings = list(layout.headings)
    for column, cell in enumerate(cells):
        unit = cell if BRACKETS.fullmatch(cell) else f"({cell})"
        headings[column] = parse_heading(f"{headings[column].text} {unit}")
    return Layout(layout.delimiter, layout.start + 1, tuple(headings))


def _without_familiar_headings(above: list[str], delimiter: str, width: int, path: Path) -> Layout:
    """Unfamiliar headings are kept, as they may be in any order. Rows of another shape are rows, not titles."""
    start = len(above)
    for index in reversed(range(len(above))):
        line = above[index]
        cells = filled_cells(line.lstrip("#/% "), delimiter, path)
        values = sum(map(is_value, cells))
        is_prose = delimiter == " " and (width <= _MAX_TITLE_WORDS or not has_content(line))
        if has_content(line) and values > 1 and 2 * values > len(cells):
            start = index
        elif not values and sum(map(bool, cells)) == len(cells) == width and not is_prose:
            return Layout(delimiter, index + 1, tuple(map(parse_heading, cells)))
    return Layout(delimiter, start, ())
