"""Outputs appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rigcal.errors import InputError

StrPath = str | os.PathLike[str]
PARTIAL_PREFIX = ".partial-"


@contextmanager
def replacing(path: StrPath, keep_suffix: bool = True) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes ``path`` once the block ends well.

    Some writers choose the format by the suffix. Without it, what a kill leaves behind cannot be taken for an output.
    """
    final = Path(path)
    partial = final.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{final.suffix if keep_suffix else ''}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(final)
    except OSError as error:
        raise InputError(
            f"{final}: cannot be written ({error.strerror or error}). Choose a folder that is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: StrPath, content: bytes) -> None:
    with replacing(path, keep_suffix=False) as partial:
        partial.write_bytes(content)


def write_text(path: StrPath, text: str) -> None:
    # A file name that is not valid Unicode must not cost the user a result.
    write_bytes(path, text.encode(errors="backslashreplace"))
