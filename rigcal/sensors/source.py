"""The two interfaces that every camera and LiDAR plugin implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.schema import Document, validate
from rigcal.sensors.scan import Scan

Content = TypeVar("Content")


@dataclass(frozen=True)
class Sample:
    """One image or scan, before it is read. ``name`` is its file's name, or its index in a container.

    Times are seconds. ``pps`` is true on a frame that the GNSS pulse triggered.
    """

    name: str
    path: Path | None = None
    host_time: float | None = None
    device_time: float | None = None
    pps: bool = False


class Source(ABC, Generic[Content]):
    def __init__(self, spec: SourceSpec) -> None:
        self.spec = spec

    @classmethod
    @abstractmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        """Whether this plugin reads ``spec.data``."""

    @abstractmethod
    def samples(self) -> Sequence[Sample]:
        """Everything in the recording, in order."""

    @abstractmethod
    def read(self, index: int) -> Content:
        """One sample's content. Threads may call this at once. Raises InputError if the sample is unreadable."""

    def options(self, schema: type[Document]) -> Document:
        """``spec.options``, checked against this plugin's schema."""
        return validate(schema, self.spec.options, f"{self.spec.data}: options")

    def stream(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Content]]:
        """Index and content of a stretch of samples. An unreadable one is named in a warning and skipped."""
        for index in range(len(self.samples()))[start:stop]:
            try:
                content = self.read(index)
            except InputError as error:
                warn(f"{error} Skipped.")
                continue
            yield index, content


class CameraSource(Source[Image]):
    """Images of 8 or 16 bits, grey or in blue-green-red order."""


class LidarSource(Source[Scan]):
    """Whole scans."""
