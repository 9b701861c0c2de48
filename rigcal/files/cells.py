"""A table's cells: as text, or as numbers that came from elsewhere.

An object for each cell would take ten times the file's size, so text is kept in long strings and split when it is used.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, repeat, zip_longest
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.errors import InputError
from rigcal.files.table_layout import HEAD_LINES, with_times_joined
from rigcal.files.tables import filled_cells, has_content, split_cells, unescaped

_BLOCK_CHARACTERS = 1 << 19


@dataclass(frozen=True, eq=False)
class NumberCells:
    all_numbers: Floats
    ends_early: bool = False

    @property
    def width(self) -> int:
        return int(self.all_numbers.shape[1])

    def text(self, column: int, limit: int = -1) -> list[str]:
        return list(map(repr, self.all_numbers[: None if limit < 0 else limit, column].tolist()))

    def each_text(self, column: int) -> Iterator[str]:
        return iter(self.text(column))


class TextCells:
    """The rows of ``text`` from the line with the index ``start``. ``lines`` are their numbers."""

    def __init__(self, path: Path, text: str, start: int, delimiter: str, heading_count: int) -> None:
        self._path, self._delimiter, self._heading_count = path, delimiter, heading_count
        self._blocks: list[str] = []
        numbers, first = [np.zeros(0, int)], 0
        for lines in _in_blocks(text):
            kept = [index for index in range(max(start - first, 0), len(lines)) if has_content(lines[index])]
            if kept:
                self._blocks.append("\n".join([lines[index] for index in kept]))
                numbers.append(first + 1 + np.array(kept))
            first += len(lines)
        self.lines: Ints = np.concatenate(numbers)
        if not self._blocks:
            raise InputError(f"{path}: there are no rows under its headings. Check that the file is whole.")
        *earlier, last = map(self._split, self._blocks[-1].rsplit("\n", HEAD_LINES)[-HEAD_LINES:])
        # Whether the last row has fewer cells than those before it, as when a logger is stopped.
        self.ends_early = bool(earlier) and len(last) < min(map(len, earlier))

    @cached_property
    def width(self) -> int:
        if self.all_numbers is not None:
            return int(self.all_numbers.shape[1])
        head = self._blocks[0].split("\n", HEAD_LINES)[:HEAD_LINES]
        return self._heading_count or int(np.bincount([len(self._split(row)) for row in head]).argmax())

    def text(self, column: int, limit: int = -1) -> list[str]:
        """The column's cells, or the first ``limit`` of them."""
        return list(islice(self.each_text(column), None if limit < 0 else limit))

    def each_text(self, column: int) -> Iterator[str]:
        if column >= len(self._columns):
            return repeat("", len(self.lines))
        parts = (
            map(unescaped, part.split("\n")) if "'" in part else part.split("\n") for part in self._columns[column]
        )
        return chain.from_iterable(parts)

    @cached_property
    def all_numbers(self) -> Floats | None:
        """The quick way, for a table that holds nothing else."""
        has_decimal_commas = self._delimiter != "," and not any("." in block for block in self._blocks)
        delimiter, parts = None if self._delimiter == " " else self._delimiter, []
        try:
            for block in self._blocks:
                rows = (block.replace(",", ".") if has_decimal_commas else block).split("\n")
                if "#" in block and any(row.lstrip().startswith("#") for row in rows):
                    return None  # a spreadsheet's error, which numpy would take for a comment
                rows = [row.rstrip(self._delimiter + " ") for row in rows]
                if not all(row.strip() for row in rows):
                    return None
                parts.append(np.loadtxt(rows, delimiter=delimiter, quotechar='"', ndmin=2))
            values = np.concatenate(parts)
        except ValueError:
            return None
        return values if len(values) == len(self.lines) else None

    @cached_property
    def _columns(self) -> list[list[str]]:
        """Each column's cells in blocks, a line each. They take the place of the rows.

        Raises InputError for a row whose cells may have slid into other columns.
        """
        columns: list[list[str]] = [[] for _ in range(self.width)]
        lines = iter(self.lines)
        for number, block in enumerate(self._blocks):
            table = [self._checked(row, line) for row, line in zip(block.split("\n"), lines, strict=False)]
            by_column = list(zip_longest(*table, fillvalue=""))
            for index, parts in enumerate(columns):
                parts.append("\n".join(by_column[index] if index < len(by_column) else [""] * len(table)))
            self._blocks[number] = ""
        return columns

    def _checked(self, row: str, line: int) -> list[str]:
        cells = self._split(row)
        is_short = self._delimiter == " " and len(cells) < self.width and line != self.lines[-1]
        if is_short or (len(cells) > self.width and len(filled_cells(row, self._delimiter, self._path)) > self.width):
            raise InputError(
                f"{self._path}, line {line}: expected {self.width} cells, not {row[:60]!r}. Correct or remove that "
                "line. With decimal commas, part the cells with semicolons."
            )
        return cells

    def _split(self, row: str) -> list[str]:
        return split_cells(with_times_joined(row) if self._delimiter == " " else row, self._delimiter, self._path)


def _in_blocks(text: str) -> Iterator[list[str]]:
    start = 0
    while (end := text.find("\n", start + _BLOCK_CHARACTERS)) >= 0:
        yield text[start:end].split("\n")
        start = end + 1
    yield text[start:].split("\n")
