"""A camera whose frames are image files."""

from pathlib import Path

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.files.listing import list_files
from rigcal.files.schema import Schema
from rigcal.sensors.cameras.images import IMAGE_SUFFIXES, read_image
from rigcal.sensors.file_series import FileSeries
from rigcal.sensors.source import CameraSource


class _Options(Schema):
    exif_rotation: bool = False


class ImageFiles(FileSeries[Image], CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(_Options)

    @staticmethod
    def find(data: Path) -> list[Path]:
        return list_files(data, IMAGE_SUFFIXES)

    def read(self, index: int) -> Image:
        return read_image(self.files[index], exif_rotation=self._options.exif_rotation)
