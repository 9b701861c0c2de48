"""The files that a path, a folder or a glob stands for."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from rigcal.errors import InputError

_WILDCARD = re.compile(r"[*?\[]")


class FileVersion(NamedTuple):
    """A key for what was learned from a file, which lapses when the file changes."""

    path: Path
    size: int
    modified_ns: int


def version_of(path: Path) -> FileVersion:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is not a file. Give the path of a file.")
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from error
    return FileVersion(path.absolute(), status.st_size, status.st_mtime_ns)


def list_files(data: Path, suffixes: Collection[str]) -> list[Path]:
    """The files with one of these lower-case suffixes, in the order of their numbers. Hidden files are left out."""
    try:
        found = _candidates(_as_spelled_on_disk(data))
        return in_natural_order(path for path in found if path.suffix.lower() in suffixes and not path.is_dir())
    except OSError as error:
        raise InputError(f"{data}: cannot be listed ({error.strerror}). Check the path and its permissions.") from error


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    def key(path: Path) -> tuple[list[int | str], str]:
        parts = re.split("([0-9]+)", str(path).lower())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(path)

    return sorted(paths, key=key)


def short_names(files: Sequence[Path]) -> list[str]:
    """Each file's name, with as much of its path as tells it from the others."""
    folders = {file.parent for file in files}
    if len(folders) <= 1:
        return [file.name for file in files]
    shared = os.path.commonpath(list(folders))
    return [file.relative_to(shared).as_posix() for file in files]


def is_glob(data: Path) -> bool:
    return not data.exists() and any(_WILDCARD.search(part) for part in _split_at_missing(data)[1])


def _candidates(data: Path) -> list[Path]:
    if data.is_dir():
        # KITTI keeps a sensor's files in data/, beside their timestamps.
        folder = data / "data" if (data / "data").is_dir() and (data / "timestamps.txt").exists() else data
        return [path for path in folder.iterdir() if not path.name.startswith(".")]
    if data.exists():
        return [data]
    if not is_glob(data):
        return []
    # The folders that exist are taken literally, as brackets in their names are no pattern.
    folder, parts = _split_at_missing(data)
    pattern = "/".join(part if part == "**" else re.sub(r"\*+", "*", part) for part in parts)
    pattern = re.sub(r"\.[A-Za-z0-9]+$", _in_any_case, pattern + "/*" if parts[-1] == "**" else pattern)
    matches = folder.glob(pattern)
    return [path for path in matches if not any(re.match(r"\.[^.]", part) for part in path.relative_to(folder).parts)]


def _in_any_case(suffix: re.Match[str]) -> str:
    return "".join(f"[{letter.lower()}{letter.upper()}]" if letter.isalpha() else letter for letter in suffix[0])


def _split_at_missing(path: Path) -> tuple[Path, tuple[str, ...]]:
    folder = next((parent for parent in path.parents if parent.is_dir()), path.parent)
    return folder, path.relative_to(folder).parts


def _as_spelled_on_disk(path: Path) -> Path:
    """macOS stores an accent apart from its letter, and editors store the two as one."""
    if str(path).isascii() or path.exists():
        return path
    folder, parts = _split_at_missing(path)
    for part in parts:
        spellings = [folder / part, *(folder / unicodedata.normalize(form, part) for form in ("NFC", "NFD"))]
        folder = next((spelling for spelling in spellings if spelling.exists()), spellings[0])
    return folder
