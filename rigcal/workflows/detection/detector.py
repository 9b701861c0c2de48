"""Detections kept between runs.

An entry's name is a hash of the pixels or points themselves, the board, and the detectors' code. So a changed file, a
changed board or a new version can never be served an old answer.
"""

import hashlib
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rigcal import targets
from rigcal.arrays import Image
from rigcal.config.targets import TargetSpec
from rigcal.errors import InputError
from rigcal.files.atomic import holding_back, write_bytes
from rigcal.files.packed_arrays import pack_arrays, unpack_arrays
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.targets.in_images.detect import find_boards_in_image
from rigcal.targets.in_scans.detect import find_board_in_scan
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage, BoardInScan

_KEPT_SECONDS = 30 * 86400
Records = list[dict[str, Any]]


class Detector:
    """Finds a rig's boards, through the cache unless that is switched off."""

    def __init__(self, specs: Sequence[TargetSpec], cached: bool) -> None:
        self.specs, self.boards = list(specs), [make_board(spec) for spec in specs]
        self._folder = _cache_folder() if cached else None
        if self._folder:
            _forget_old(self._folder)

    def in_image(self, image: Image) -> dict[int, BoardInImage]:
        def detect() -> Records:
            return [{"board": index, **vars(seen)} for index, seen in find_boards_in_image(image, self.specs).items()]

        records = self._remembered(detect, self.specs, [image])
        return {int(record.pop("board")): BoardInImage(**record) for record in records}

    def in_scan(self, scan: Scan, board: int) -> list[BoardInScan]:
        def detect() -> Records:
            found = find_board_in_scan(scan, self.boards[board])
            return [vars(one) | {"lidar_from_outline": one.lidar_from_outline.matrix} for one in found]

        def restored(record: dict[str, Any]) -> BoardInScan:
            fields: dict[str, Any] = record | {
                "lidar_from_outline": Transform(record["lidar_from_outline"]),
                "size": (float(record["size"][0]), float(record["size"][1])),
                "misfit": float(record["misfit"]),
                "lag": 0.0,
            }
            return BoardInScan(**fields)

        return [restored(record) for record in self._remembered(detect, self.specs[board], list(vars(scan).values()))]

    def _remembered(self, detect: Callable[[], Records], settings: object, arrays: Sequence[Any]) -> Records:
        if self._folder is None:
            return detect()
        digest = hashlib.sha256(_code_fingerprint() + repr(settings).encode())
        for array in arrays:
            digest.update(b"none" if array is None else f"{array.dtype}{array.shape}".encode())
            digest.update(b"" if array is None else np.ascontiguousarray(array).data)
        entry = self._folder / f"{digest.hexdigest()}.arrays"
        with suppress(OSError, ValueError):
            return _read(entry)
        records = detect()
        # A cache that cannot be written costs time, not the result.
        with suppress(InputError):
            _write(entry, records)
        return records


def _read(entry: Path) -> Records:
    records: dict[str, dict[str, Any]] = {}
    for key, value in unpack_arrays(entry.read_bytes()).items():
        number, name = key.split(" ")
        records.setdefault(number, {})[name] = value
    return list(records.values())


def _write(entry: Path, records: Records) -> None:
    fields = {f"{number} {name}": value for number, record in enumerate(records) for name, value in record.items()}
    # The cache is no output, and serves the next run even if this one fails.
    with holding_back(None):
        write_bytes(entry, pack_arrays(fields))


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rigcal" / "detections"


def _forget_old(folder: Path) -> None:
    with suppress(OSError):
        for entry in folder.iterdir():
            if entry.stat().st_mtime < time.time() - _KEPT_SECONDS:
                entry.unlink()


@cache
def _code_fingerprint() -> bytes:
    package = Path(targets.__file__).parent
    files = sorted([*package.rglob("*.py"), *package.with_name("geometry").glob("*.py")])
    return hashlib.sha256(b"".join([cv2.__version__.encode(), *(file.read_bytes() for file in files)])).digest()
