"""Sensors whose ``data`` is a sequence that a Python caller holds.

Every item is checked when the sensor is opened: an array of the wrong shape is a mistake in the calling program, where
a damaged file is an accident, and is skipped.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.in_memory import numeric_array
from rigcal.files.schema import Schema
from rigcal.files.timestamps import read_timestamps
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.sensors.cameras.images import as_image, require_image
from rigcal.sensors.lidars.fields import USUAL_COLUMNS, CloudOptions, Fields, in_metres, is_unix_time, scan_from_fields
from rigcal.sensors.source import CameraSource, Content, LidarSource, Sample, SequenceSample, Source

_SCAN_CURE = "Give a list with a Scan, or an N x 3 or N x 4 array, for each scan."
_POSE_CURE = "Give a 4 x 4 matrix or a Transform for each pose."


class SequenceSource(Source[Content]):
    """An item that is None, as ``cv2.imread`` returns for a bad file, keeps its place and is skipped."""

    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._items = [
            None if item is None else self._checked(item, f"{spec.data}[{index}]")
            for index, item in enumerate(spec.sequence or ())
        ]
        self._samples = [SequenceSample(str(index), host_time=time) for index, time in enumerate(self._own_times())]
        self._digests: dict[int, str] = {}

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return spec.sequence is not None

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Content:
        item, where = self._items[index], f"{self.spec.data}[{index}]"
        if item is None:
            raise InputError(f"{where}: it is None.")
        return self._content(item, where)

    def digest(self, index: int) -> str:
        """What tells this item from any other, as its size and date do for a file."""
        if index not in self._digests:
            digest = hashlib.sha256()
            for name, array in (self._items[index] or {}).items():
                digest.update(f"{name}{array.dtype}{array.shape}".encode())
                digest.update(array.tobytes())
            self._digests[index] = digest.hexdigest()
        return self._digests[index]

    def _own_times(self) -> Iterable[float | None]:
        return [None] * len(self._items)

    @abstractmethod
    def _checked(self, item: Any, where: str) -> Fields:
        """The item's arrays, by their names."""

    @abstractmethod
    def _content(self, item: Fields, where: str) -> Content:
        """A copy, so that nothing downstream can change the caller's arrays."""


class ImageSequence(SequenceSource[Image], CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self.options(Schema)

    def _checked(self, item: Any, where: str) -> Fields:
        return {"pixels": require_image(item, where)}

    def _content(self, item: Fields, where: str) -> Image:
        return as_image(item["pixels"])


class ScanSequence(SequenceSource[Scan], LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(CloudOptions)

    def _checked(self, item: Any, where: str) -> Fields:
        points = numeric_array(item.points if isinstance(item, Scan) else item, where, _SCAN_CURE)
        if points.ndim != 2 or points.shape[1] not in (3, 4):
            raise InputError(f"{where}: an array of shape {points.shape} is not a scan. {_SCAN_CURE}")
        fields = dict(zip(USUAL_COLUMNS, points.T, strict=False))
        for name in ("ring", "intensity", "time") if isinstance(item, Scan) else ():
            if (given := getattr(item, name)) is not None:
                cure = f"Give one number for each of the {len(points)} points."
                fields[name] = numeric_array(given, f"{where}.{name}", cure)
                if fields[name].shape != (len(points),):
                    raise InputError(f"{where}.{name}: it has the shape {fields[name].shape}. {cure}")
        return fields

    def _content(self, item: Fields, where: str) -> Scan:
        scan = scan_from_fields(item, where)
        if not len(scan):
            raise InputError(f"{where}: holds no finite points.")
        return in_metres(scan, self._options, self.spec.data)

    def _own_times(self) -> Iterable[float | None]:
        """Scans whose points carry Unix times, as those of ``read_scans`` do, need no ``timestamps``."""
        times = [fields.get("time", ()) if fields else () for fields in self._items]
        starts = [float(np.min(per_point)) if len(per_point) else None for per_point in times]
        known = np.array([start for start in starts if start is not None])
        are_stamps = all(map(is_unix_time, known)) and bool((np.diff(known) > 0).all())
        return starts if are_stamps and self.spec.timestamps is None else super()._own_times()


def holds_positions(spec: SourceSpec) -> bool:
    """Whether a navigation sensor's sequence has rows of x, y and z, and no poses."""
    return spec.sequence is not None and np.array(spec.sequence[0], dtype=object).shape == (3,)


def sequence_poses(spec: SourceSpec) -> Floats:
    """(N, 4, 4), with NaN for a pose that is None."""
    matrices = np.full((len(spec.sequence or ()), 4, 4), np.nan)
    for index, item in enumerate(spec.sequence or ()):
        if item is None:
            continue
        where = f"{spec.data}[{index}]"
        matrix = numeric_array(item.matrix if isinstance(item, Transform) else item, where, _POSE_CURE)
        if matrix.shape != (4, 4):
            raise InputError(f"{where}: an array of shape {matrix.shape} is not a pose. {_POSE_CURE}")
        # A receiver gives NaN while it has no solution.
        if np.isfinite(matrix).all():
            try:
                matrices[index] = Transform(matrix).matrix
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
    return matrices


def sequence_rows(spec: SourceSpec, columns: Sequence[str]) -> tuple[Floats, Floats]:
    """The times and the rows of an IMU or an antenna."""
    cure = f"Give an N x {len(columns)} array of {', '.join(columns)}."
    rows = numeric_array(spec.sequence, spec.data, cure).astype(float)
    if rows.shape[1:] != (len(columns),):
        raise InputError(f"{spec.data}: it has the shape {rows.shape}. {cure}")
    if spec.timestamps is None:
        raise InputError(f"{spec.data}: its rows have no times. Give `timestamps`, in seconds.")
    return read_timestamps(spec.timestamps, len(rows)).host, rows
