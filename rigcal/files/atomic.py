"""A file appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from rigcal.errors import InputError

StrPath = str | os.PathLike[str]
PARTIAL_PREFIX = ".partial-"

# For each file that is held back, the hidden one that has its content.
_held_back: ContextVar[dict[Path, Path] | None] = ContextVar("held_back", default=None)


@contextmanager
def holding_back(files: dict[Path, Path] | None) -> Iterator[None]:
    """What this thread writes inside the block stays hidden, and is listed in ``files``. None writes at once again."""
    token = _held_back.set(files)
    try:
        yield
    finally:
        _held_back.reset(token)


@contextmanager
def replacing(path: StrPath, keep_suffix: bool = True) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes ``path`` once the block ends well, unless it is held back.

    Some writers choose the format by the suffix. Without it, what a kill leaves behind cannot be taken for an output.
    """
    final, held_back = Path(path), _held_back.get()
    partial = hidden_beside(final, final.suffix if keep_suffix else "")
    try:
        with naming_failures(final):
            final.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            if held_back is None:
                partial.replace(final)
            else:
                partial.replace(held_back.setdefault(final, hidden_beside(final)))
    finally:
        discard(partial)


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Choose a folder that is writable and has room."
        ) from error


def hidden_beside(path: Path, suffix: str = "") -> Path:
    return path.parent / f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{suffix}"


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_bytes(path: StrPath, content: bytes) -> None:
    with replacing(path, keep_suffix=False) as partial:
        partial.write_bytes(content)


def write_text(path: StrPath, text: str) -> None:
    # A file name that is not valid Unicode must not cost the user a result.
    write_bytes(path, text.encode(errors="backslashreplace"))
