"""Text in whatever encoding and line ending it was saved with."""

import codecs
from pathlib import Path

from rigcal.errors import InputError
from rigcal.files.limits import MAX_TEXT_BYTES, require_within

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file. Give the path of a file.")
        require_within(path, "bytes", path.stat().st_size, limit, "Check that this is the right file.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from error


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text with ``\\n`` line ends and no byte-order mark."""
    raw = read_bytes(path, limit)
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # A legacy code page. Numbers and keys are ASCII in all of them; a misread accent in a path fails by name.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Check that it is the right file, and save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8-sig"
