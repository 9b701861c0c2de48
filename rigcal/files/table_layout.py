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
_WEEK_AND_SECONDS = re.compile(r"\s*\d{4}[\s,;]+\d{1,6}\b")
_DATE_AND_TIME = re.compile(rf"({DATE}) +(?=\d\d?:\d\d)")


class Layout(NamedTuple):
    """``start`` is the index of the first line that may hold a row."""

    delimiter: str
    start: int
    headings: tuple[Heading, ...]


def find_layout(head: list[str], familiar: re.Pattern[str], path: Path, needs_headings: bool = True) -> Layout:
    delimiter, width, first_row = _commonest_rows(head, path)
    readings = [_readings(line, delimiter, path) for line in head[:first_row]]
    counts = [max((_count_familiar(headings, familiar) for headings in of_line), default=0) for of_line in readings]
    for count, index in sorted(zip(counts, range(first_row), strict=True), reverse=True):
        if count < min(_MIN_FAMILIAR, width):
            break
        best_first = sorted(readings[index], key=lambda headings: -_count_familiar(headings, familiar))
        for headings in best_first:
            fitted = _fitted(_with_week(headings, width, head[first_row]), head[index], delimiter, width, familiar)
            if _count_familiar(fitted, familiar) >= min(_MIN_FAMILIAR, width):
                return _past_prose(
                    _with_units(Layout(delimiter, index + 1, fitted), head, path), head[:first_row], path
                )
        if not needs_headings:
            return _past_prose(Layout(delimiter, index + 1, ()), head[:first_row], path)
        if count > _MAX_FAMILIAR_IN_PROSE or has_content(head[index]):
            raise InputError(
                f"{path}, line {index + 1}: {len(best_first[0])} headings stand over {width} columns. Give each column "
                "one heading, and part the cells with commas, or with semicolons if the numbers have decimal commas. "
                "For a cloud or a motion sensor, `options: {columns: [x, y, z, ...]}` can name them all instead."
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
        marks = [delimiter] if delimiter != " " and delimiter in line else [mark for mark in DELIMITERS if mark in line]
        return [split_headings(line, mark, path) for mark in marks or [delimiter]]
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


def _with_week(headings: tuple[Heading, ...], width: int, row: str) -> tuple[Heading, ...]:
    """One heading may stand over a GPS week and the seconds in it."""
    if len(headings) == width - 1 > 0 and headings[0].name in ("gpst", "utc") and _WEEK_AND_SECONDS.match(row):
        return parse_heading("week"), *headings
    return headings


def _past_prose(layout: Layout, above_rows: list[str], path: Path) -> Layout:
    """A remark may stand between the headings and the rows."""
    start = layout.start
    while start < len(above_rows) and not any(map(is_value, filled_cells(above_rows[start], layout.delimiter, path))):
        start += 1
    return layout._replace(start=start)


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
