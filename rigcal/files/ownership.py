"""Which command wrote each file of a folder, and the copies that are kept of all other files."""

import json
import os
import shutil
import zlib
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from rigcal.files.atomic import discard, write_text

LEDGER = ".rigcal-written"
_BLOCK_BYTES = 1 << 20


def checksum(path: Path) -> int | None:
    """The CRC-32 of a file, or None if there is none to read."""
    if not path.is_file():
        return None
    crc = 0
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                crc = zlib.crc32(block, crc)
    except OSError:
        return None
    return crc


def written_by(command: str, folder: Path) -> dict[str, int]:
    """The checksum of each file as the command left it, by its path in the folder."""
    return _read_ledger(folder).get(command, {})


def record_written(command: str, folder: Path, checksums: Mapping[str, int]) -> None:
    """From now on these are the command's files in the folder, and no other command's."""
    ledger = {
        other: {name: crc for name, crc in files.items() if name not in checksums}
        for other, files in _read_ledger(folder).items()
    }
    ledger[command] = dict(checksums)
    write_text(folder / LEDGER, json.dumps(ledger, indent=1, sort_keys=True) + "\n")


def _read_ledger(folder: Path) -> dict[str, dict[str, int]]:
    """A ledger that is lost or damaged costs only some needless copies."""
    if not (folder / LEDGER).is_file():
        return {}
    try:
        return {command: dict(files) for command, files in json.loads((folder / LEDGER).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def keep_copy(path: Path) -> Path:
    """Copy a file to NAME.bak, or else to NAME.2.bak and so on. No reader takes that suffix for an input."""
    names = (f"{path.name}.bak" if number == 1 else f"{path.name}.{number}.bak" for number in count(1))
    copy = next(path.with_name(name) for name in names if not os.path.lexists(path.with_name(name)))
    duplicate(path, copy)
    return copy


def duplicate(path: Path, copy: Path) -> None:
    """For a file that is about to be replaced. A hard link takes no time or room, where the file system has them."""
    try:
        os.link(path, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        try:
            shutil.copy2(path, copy, follow_symlinks=False)
        except OSError:
            discard(copy)
            raise


def copy_notice(path: Path, copy: Path) -> str:
    return f"{path} was replaced. What it held is kept in {copy.name}, beside it."
