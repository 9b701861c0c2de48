"""Work on a long drive, one group of samples at a time: on all cores or on a cluster, and resumed after a kill.

When a group's files are written, a receipt follows. It holds a hash of all that went into them and a checksum of each,
so nothing is ever taken as done that came from other data, other settings or another calibration.
"""

import hashlib
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from rigcal.errors import InputError, warn
from rigcal.files.atomic import PARTIAL_PREFIX, holding_back, naming_failures, write_bytes, write_text
from rigcal.files.ownership import checksum, copy_notice, keep_copy
from rigcal.progress import map_on_all_cores, track
from rigcal.recording.synced_frames import CalibratedRecording
from rigcal.sync.names import stem
from rigcal.sync.pairing import Group
from rigcal.workflows.batch_folder import RESUME_FOLDER, BatchFolder, Receipt, read_receipt
from rigcal.workflows.cluster import map_on_cluster

_NOTES_SHOWN = 10


@dataclass(frozen=True)
class Product:
    """The content of each file, by its path in the output folder; figures that JSON can hold; and warnings."""

    files: Mapping[str, bytes]
    figures: Mapping[str, Any]
    notes: Sequence[str]


class Job(Protocol):
    @property
    def drive(self) -> CalibratedRecording: ...

    def settings(self, group: Group) -> Any:
        """All that the group's product depends on, beside the drive."""

    def make(self, group: Group) -> Product: ...


def run_batch(
    job: Job, groups: Sequence[Group], folder: BatchFolder, label: str, scheduler: str | None
) -> list[Receipt]:
    """A receipt for each group, in order."""
    work = _Work(job, folder, _digest([version("rigcal"), job.drive.settings()]))
    if scheduler is None:
        with threadpool_limits(1, "blas"):
            receipts = list(map_on_all_cores(work, groups, label))
    else:
        receipts = list(track(map_on_cluster(work, groups, scheduler), label, len(groups)))
        if not all(work.receipt_path(group).is_file() for group in groups):
            raise InputError(
                f"{folder.path}: what the workers wrote is not here. Use a folder that all machines share."
            )
    notes = [note for receipt in receipts for note in receipt.notes]
    if not any(receipt.checksums for receipt in receipts):
        raise InputError(f"Nothing could be read. {notes[0]}")
    for note in notes[:_NOTES_SHOWN]:
        warn(note)
    if len(notes) > _NOTES_SHOWN:
        warn(f"There are {len(notes) - _NOTES_SHOWN} more such warnings.")
    _remove_leftovers(folder.path, receipts)
    for receipt in receipts:
        folder.current.update(receipt.checksums)
    return receipts


def file_names(names: Sequence[str]) -> list[str]:
    """For each name, one that is safe in a path on any system, and unlike the others in any letter case."""
    taken: dict[str, str] = {}
    for name in names:
        safe = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^\.', "_", name)[-150:]
        while safe.lower() in taken:
            safe += "_"
        taken[safe.lower()] = safe
    return list(taken.values())


def sample_names(drive: CalibratedRecording, sensor: str) -> list[str]:
    """What to call the outputs of each of a sensor's samples: its file's name, or its index in six digits."""
    samples = drive.recording.samples[sensor]
    return file_names([stem(sample.name) if sample.path else sample.name.zfill(6) for sample in samples])


def require_apart(drive: CalibratedRecording, folders: Sequence[Path], sensors: Sequence[str]) -> None:
    """Outputs among the inputs would overwrite them, or be read as inputs the next time."""
    outputs = {folder.resolve() for folder in folders}
    for sensor in sensors:
        for folder in {sample.path.parent for sample in drive.recording.samples[sensor] if sample.path}:
            if folder.resolve() in outputs:
                raise InputError(f"{folder}: holds the recording of '{sensor}'. Choose another output folder.")


@dataclass(frozen=True)
class _Work:
    job: Job
    folder: BatchFolder
    settings: str

    def __call__(self, group: Group) -> Receipt:
        inputs = _digest([self.settings, self.job.settings(group), self.job.drive.sources(group)])
        receipt = read_receipt(self.receipt_path(group))
        if receipt and receipt.inputs == inputs and self._checksums_hold(receipt):
            return replace(receipt, resumed=True)
        product = self.job.make(group)
        checksums = {name: zlib.crc32(content) for name, content in product.files.items()}
        notices = [notice for name, crc in checksums.items() if (notice := self._keep_users_file(name, crc))]
        receipt = Receipt(inputs, checksums, product.figures, product.notes, self.folder.command)
        with holding_back(None):
            for name, content in product.files.items():
                write_bytes(self.folder.path / name, content)
            write_text(self.receipt_path(group), json.dumps(asdict(receipt)))
        return replace(receipt, notes=[*notices, *receipt.notes])

    def receipt_path(self, group: Group) -> Path:
        return self.folder.path / RESUME_FOLDER / f"{_digest([type(self.job).__name__, group.members])[:16]}.json"

    def _checksums_hold(self, receipt: Receipt) -> bool:
        return all(checksum(self.folder.path / name) == crc for name, crc in receipt.checksums.items())

    def _keep_users_file(self, name: str, new_checksum: int) -> str | None:
        """Copy what is about to be replaced, unless it is as an earlier run left it."""
        path = self.folder.path / name
        if name.startswith(f"{RESUME_FOLDER}/") or not path.is_file():
            return None
        if (present := checksum(path)) is not None and present in (new_checksum, self.folder.earlier.get(name)):
            return None
        with naming_failures(path):
            return copy_notice(path, keep_copy(path))


def _digest(values: Any) -> str:
    def plain(value: Any) -> str:
        return hashlib.sha256(value.tobytes()).hexdigest() if isinstance(value, np.ndarray) else repr(value)

    return hashlib.sha256(json.dumps(values, default=plain).encode()).hexdigest()


def _remove_leftovers(folder: Path, receipts: Sequence[Receipt]) -> None:
    """The hidden files that a killed run or worker was in the middle of."""
    used = {(folder / name).parent for receipt in receipts for name in receipt.checksums}
    for place in {folder, folder / RESUME_FOLDER, *used}:
        for leftover in place.glob(f"{PARTIAL_PREFIX}*"):
            leftover.unlink(missing_ok=True)
