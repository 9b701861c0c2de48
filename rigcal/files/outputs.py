"""A command's outputs change together, and replace nothing of the user's without a copy."""

import os
import signal
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rigcal.errors import InputError, UntrustworthyError, warn
from rigcal.files.atomic import discard, hidden_beside, holding_back, naming_failures
from rigcal.files.ownership import checksum, copy_notice, duplicate, keep_copy, record_written, written_by


@contextmanager
def outputs_of(command: str, inputs: Collection[Path] = ()) -> Iterator[Collection[Path]]:
    """Hold back what this thread writes in the block, or in the decorated function, and put it all in place at the end.

    After an error or Ctrl-C nothing has changed; an untrustworthy result still gets its report. A file that is
    replaced is first copied, unless the same command wrote it, nobody has edited it, and it is none of the ``inputs``.
    The block is given the paths of the files that it has written so far.
    """
    held_back: dict[Path, Path] = {}
    try:
        try:
            with holding_back(held_back):
                yield held_back.keys()
        except UntrustworthyError:
            _publish(command, held_back, inputs)
            raise
        _publish(command, held_back, inputs)
    finally:
        for hidden in held_back.values():
            discard(hidden)


@contextmanager
def keeping_edits(command: str, folder: Path, names: Collection[str]) -> Iterator[None]:
    """For a command that reads its own files back, and so must write them at once: copy those that were edited."""
    recorded = written_by(command, folder)
    for path in (folder / name for name in names):
        if path.is_file() and checksum(path) != recorded.get(path.name):
            with naming_failures(path):
                warn(copy_notice(path, keep_copy(path)))
    yield
    record_written(command, folder, recorded | {name: checksum(folder / name) or 0 for name in names})


def _publish(command: str, held_back: Mapping[Path, Path], inputs: Collection[Path]) -> None:
    for path in held_back:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: cannot be written, as it is not a file. Move it, or choose another output.")
    checksums = {path: checksum(hidden) or 0 for path, hidden in held_back.items()}
    precious = [path for path in held_back if _is_precious(path, checksums[path], command, inputs)]
    ledgers: dict[Path, Path] = {}
    try:
        with holding_back(ledgers):
            for folder in {path.parent for path in held_back}:
                new = {path.name: crc for path, crc in checksums.items() if path.parent == folder}
                record_written(command, folder, written_by(command, folder) | new)
        with _uninterrupted():
            for path, copy in _swap_in({**held_back, **ledgers}, precious).items():
                warn(copy_notice(path, copy))
    finally:
        for hidden in ledgers.values():
            discard(hidden)


def _is_precious(path: Path, new_checksum: int, command: str, inputs: Collection[Path]) -> bool:
    if not path.exists():
        return False
    present = checksum(path)
    if present == new_checksum:
        return False
    if present is None or any(path.samefile(given) for given in inputs if given.exists()):
        return True
    return present != written_by(command, path.parent).get(path.name)


def _swap_in(held_back: Mapping[Path, Path], precious: Collection[Path]) -> dict[Path, Path]:
    """Put every file in place, or none. Returns the copies that were kept."""
    copies = {}
    with ExitStack() as tidying, ExitStack() as undoing:
        # All that needs room on the disk comes before the first change.
        earlier = {path: hidden_beside(path) for path in held_back if os.path.lexists(path)}
        for path, spare in earlier.items():
            with naming_failures(path):
                duplicate(path, spare)
                tidying.callback(discard, spare)
                if path in precious:
                    copies[path] = keep_copy(path)
                    undoing.callback(discard, copies[path])
        for path, hidden in held_back.items():
            with naming_failures(path):
                hidden.replace(path)
            if path in earlier:
                undoing.callback(earlier[path].replace, path)
            else:
                undoing.callback(discard, path)
        undoing.pop_all()
    return copies


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait for the end of the block. Python delivers them to the main thread only."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    stops = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {number: signal.signal(number, lambda caught, _: arrived.append(caught)) for number in stops}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])
