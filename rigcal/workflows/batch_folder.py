"""The output folder of a long run, which has one run at a time and keeps nothing stale.

A run that can be resumed writes its files as it goes, so they cannot all change together as other commands' do.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import locket

from rigcal.errors import InputError, warn
from rigcal.files.atomic import naming_failures
from rigcal.files.outputs import outputs_of
from rigcal.files.ownership import record_written, written_by

RESUME_FOLDER = ".resume"
_STALE_FOLDER = "earlier"
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Receipt:
    """Proof that a group's files are written: a hash of all that went into them, and a checksum of each."""

    inputs: str
    checksums: Mapping[str, int]
    figures: Mapping[str, Any]
    notes: Sequence[str]
    command: str = ""
    resumed: bool = False


@dataclass(frozen=True)
class BatchFolder:
    """The checksums are by a file's path in the folder: of what ``earlier`` runs wrote, and of this run's groups."""

    path: Path
    command: str
    earlier: Mapping[str, int]
    current: dict[str, int] = field(default_factory=dict)


@contextmanager
def batch_folder(path: Path, command: str) -> Iterator[BatchFolder]:
    """Claim a folder for a run. At its end, what earlier runs wrote and this one did not is moved away or named."""
    with _locked(path):
        folder = BatchFolder(path, command, _outside_resume(written_by(command, path) | _receipted(path, command)))
        if folder.earlier:
            # The run replaces the receipts, and may be killed before its end.
            record_written(command, path, folder.earlier)
        try:
            with outputs_of(command) as whole_drive:
                yield folder
        except BaseException:
            if folder.earlier:
                warn(f"{path}: the run did not finish, so its files may lie among an earlier run's. Run it again.")
            raise
        recorded = written_by(command, path)
        current = _outside_resume(folder.current) | {file.name: recorded[file.name] for file in whole_drive}
        left = _clear_stale(path, folder.earlier.keys() - current.keys(), {Path(name).suffix for name in current})
        record_written(command, path, current | {name: folder.earlier[name] for name in left})


def read_receipt(path: Path) -> Receipt | None:
    try:
        receipt = Receipt(**json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
    return receipt if isinstance(receipt.checksums, dict) else None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, so a killed run leaves none."""
    with ExitStack() as stack:
        with naming_failures(path):
            (path / RESUME_FOLDER).mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(locket.lock_file(str(path.resolve() / RESUME_FOLDER / "lock"), timeout=0))
            except locket.LockError:
                raise InputError(f"{path}: another run is writing there. Wait for it, or choose another -o.") from None
        yield


def _receipted(path: Path, command: str) -> dict[str, int]:
    receipts = filter(None, map(read_receipt, (path / RESUME_FOLDER).glob("*.json")))
    # The receipts of the first release name no command.
    of_command = [receipt for receipt in receipts if receipt.command in (command, "")]
    return {name: crc for receipt in of_command for name, crc in receipt.checksums.items()}


def _outside_resume(checksums: Mapping[str, int]) -> dict[str, int]:
    """The outputs proper. A name comes from a file, and so is not trusted to stay inside the folder."""
    return {
        name: crc
        for name, crc in checksums.items()
        if not Path(name).is_absolute() and not {RESUME_FOLDER, ".."} & set(Path(name).parts)
    }


def _clear_stale(path: Path, names: Collection[str], suffixes: Collection[str]) -> list[str]:
    """Move away the files that would pass for this run's. Those of other formats may be wanted, and are returned."""
    stale = [name for name in names if (path / name).is_file()]
    if alike := [name for name in stale if Path(name).suffix in suffixes]:
        warn(f"Stale files of an earlier run were moved to {_move_aside(path, alike)}: {_some_of(alike)}.")
    if left := [name for name in stale if Path(name).suffix not in suffixes]:
        warn(f"{path} still holds files of an earlier run, which may be stale: {_some_of(left)}.")
    return left


def _move_aside(path: Path, stale: Collection[str]) -> Path:
    places = (path / (_STALE_FOLDER if number == 1 else f"{_STALE_FOLDER}-{number}") for number in count(1))
    place = next(place for place in places if not place.exists())
    for name in stale:
        with naming_failures(place / name):
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).rename(place / name)
    for emptied in sorted({parent for name in stale for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (path / emptied).rmdir()
    return place


def _some_of(names: Collection[str]) -> str:
    """A map or video comes before the many numbered files."""
    shown = sorted(names, key=lambda name: (any(map(str.isdigit, Path(name).stem)), name))[:_NAMES_SHOWN]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(names) > len(shown) else "")
