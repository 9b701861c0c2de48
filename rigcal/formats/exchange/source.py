"""A file to import, and the values in it."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH
from rigcal.files.tables import to_number
from rigcal.files.text import read_text
from rigcal.files.yaml_files import parse_yaml

# No calibration holds a larger number, and the square of this one cannot overflow.
_LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class ImportedFile:
    """``companions`` are the files imported with this one. The other options stand in for what a file leaves open."""

    path: Path
    image_size: tuple[int, int] | None = None
    may_guess_size: bool = True
    rectified: bool | None = None
    companions: tuple[Path, ...] = ()

    def other(self, path: Path) -> ImportedFile:
        return replace(self, path=path)

    @cached_property
    def text(self) -> str:
        return read_text(self.path, MAX_YAML_BYTES).strip("\n")

    @cached_property
    def xml(self) -> Element:
        """An empty element for a file that is not XML."""
        if not self.text.lstrip().startswith("<"):
            return Element("")
        from defusedxml.ElementTree import fromstring

        try:
            return fromstring(self.text.lstrip())
        except (ParseError, ValueError) as error:
            raise InputError(f"not valid XML: {error}. Check that the file is whole.") from None

    @cached_property
    def content(self) -> Any:
        """The file as JSON or YAML; None for a text or a script that is neither."""
        with suppress(ValueError, RecursionError):
            return json.loads(self.text)
        try:
            # A message that ROS echoes ends in three dashes.
            return parse_yaml(self.text.removesuffix("\n---"), self.path)
        except InputError:
            if self.path.suffix.lower() in (".txt", ".py"):
                return None
            raise


def find(mapping: Any, *keys: str) -> Any:
    """The value of the first of these keys that is there, whatever its letter case and underscores; else None."""
    plain = {_plain(key): value for key, value in mapping.items()} if isinstance(mapping, dict) else {}
    return next((plain[_plain(key)] for key in keys if plain.get(_plain(key)) is not None), None)


def need(mapping: Any, *keys: str) -> Any:
    value = find(mapping, *keys)
    if value is None:
        raise InputError(f"'{keys[0]}' is missing. Check that the file is whole.")
    return value


def numbers(value: Any, what: str, *counts: int) -> Floats:
    """A flat array from nested lists, a text, or a matrix with ``data``. ``counts`` are the lengths it may have."""
    cells = [None if isinstance(cell, bool) else to_number(str(cell)) for cell in _cells(value)]
    values = np.array(cells, dtype=float)
    if not (np.abs(values) < _LARGEST).all():
        raise InputError(f"'{what}' must hold finite numbers, not {str(value)[:60]!r}. Correct it.")
    if counts and len(values) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"'{what}' must hold {wanted} numbers, not {len(values)}. Check that the file is whole.")
    return values


def numbers_at(mapping: Any, key: str, *counts: int) -> Floats:
    return numbers(need(mapping, key), key, *counts)


def named_numbers(mapping: Any, *keys: str) -> Floats:
    return np.concatenate([numbers_at(mapping, key, 1) for key in keys])


def name_from(value: Any) -> str:
    if isinstance(value, dict | list) or value is None or not str(value).strip():
        raise InputError(f"{str(value)[:60]!r} is not the name of a frame. Name each frame.")
    return str(value)


def _plain(key: Any) -> str:
    return str(key).strip().lower().replace("_", "").replace(" ", "")


def _cells(value: Any, depth: int = 0) -> list[Any]:
    if depth > MAX_YAML_DEPTH:
        return [None]
    if isinstance(value, dict):
        return _cells(need(value, "data"), depth + 1)
    if isinstance(value, list):
        return [cell for item in value for cell in _cells(item, depth + 1)]
    return [word.strip(",;") for word in value.split()] if isinstance(value, str) else [value]
