"""What sources with one file a sample have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.listing import short_names
from rigcal.sensors.source import Content, Sample, Source


class FileSeries(Source[Content]):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self.files = self.find(spec.data)
        if not self.files:
            raise InputError(f"{spec.data}: found no files that the source '{spec.source}' reads. Check the path.")
        self._samples = [Sample(name, file) for name, file in zip(short_names(self.files), self.files, strict=True)]

    @staticmethod
    @abstractmethod
    def find(data: Path) -> list[Path]:
        """The files under this path that the source reads, in order."""

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return spec.topic is None and bool(cls.find(spec.data))

    def samples(self) -> Sequence[Sample]:
        return self._samples
