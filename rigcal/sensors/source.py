"""The two interfaces that every camera and LiDAR plugin implements."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Generic, TypeVar

from rigcal.arrays import Floats, Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.schema import Document, validate
from rigcal.models.scan import Scan
from rigcal.sensors.gnss import GnssLog
from rigcal.sensors.link import Link
from rigcal.verdict import Finding

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera

Content = TypeVar("Content")

# A live sensor that is silent for this many seconds has dropped out.
PATIENCE = 10.0


def without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url)


@dataclass(frozen=True)
class Sample:
    """One image or scan, before it is read. ``name`` is its file's name, or its index in a container.

    Times are seconds; a scan's are those of its start. ``host_time`` is the recording computer's Unix time, and
    ``device_time`` the sensor's own clock, which may drift and wrap.
    ``pps`` is true on a frame that the GNSS pulse triggered.
    """

    name: str
    path: Path | None = None
    host_time: float | None = None
    device_time: float | None = None
    pps: bool = False


@dataclass(frozen=True)
class SequenceSample(Sample):
    """Its name is its index, which says what it was taken with. A frame's number in a video or a bag does not."""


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

    def findings(self) -> list[Finding]:
        """What the user should know of how the recording was read."""
        return []

    @property
    def address(self) -> str:
        """``spec.data`` for messages, without the password that a camera's address may hold."""
        return without_password(self.spec.url) if self.spec.url else str(self.spec.data)

    def options(self, schema: type[Document]) -> Document:
        """``spec.options``, checked against this plugin's schema."""
        return validate(schema, self.spec.options, f"{self.address}: options", {"folder": self.spec.folder})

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

    def intrinsics(self) -> "Camera | None":
        """The lens model that the recording itself carries, if any."""
        return None


class LidarSource(Source[Scan]):
    """Whole scans. Their points' times are seconds on the sample's device or host clock, or from the scan's start."""

    def gnss_log(self) -> GnssLog | None:
        """What the sensor said of its GNSS receiver, if its ``device_time`` counts the seconds past the hour."""
        return None

    def crossing_delays(self, azimuth: float) -> Floats | None:
        """For each scan, the seconds from its start until the beam points this way, if known without reading it."""
        return None


class LiveSource(Source[Content]):
    """A sensor that is running now. Inherit from this and from CameraSource or LidarSource."""

    @cached_property
    def link(self) -> Link:
        """What the source has counted of lost samples, if it can tell."""
        return Link()

    @abstractmethod
    def listen(self, stop: Event) -> Iterator[tuple[Sample, Content]]:
        """Samples as they arrive, until ``stop`` is set."""

    def samples(self) -> Sequence[Sample]:
        raise self._not_recorded()

    def read(self, index: int) -> Content:
        raise self._not_recorded()

    def _not_recorded(self) -> InputError:
        return InputError(
            f"{self.address}: this is a live sensor. Run 'rigcal record' first, and use the rig.yaml that it writes."
        )
