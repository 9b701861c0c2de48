"""A LiDAR whose scans are point-cloud files."""

import re
from pathlib import Path

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.listing import list_files
from rigcal.models.scan import Scan
from rigcal.sensors.file_series import FileSeries
from rigcal.sensors.lidars.cloud_formats import read_bin, read_las, read_text_cloud
from rigcal.sensors.lidars.fields import CloudOptions, in_metres, scan_from_fields
from rigcal.sensors.lidars.pcd import read_pcd
from rigcal.sensors.lidars.ply import read_ply
from rigcal.sensors.source import LidarSource

_SELF_DESCRIBING = {".pcd": read_pcd, ".ply": read_ply, ".las": read_las, ".laz": read_las}
TEXT_SUFFIXES = frozenset({".txt", ".csv", ".xyz", ".asc", ".pts"})
CLOUD_SUFFIXES = frozenset({*_SELF_DESCRIBING, ".bin", *TEXT_SUFFIXES})
_CONTAINER_SUFFIXES = frozenset({".pcap", ".pcapng", ".bag", ".db3", ".mcap"})
_NOT_A_CLOUD = re.compile(r"time(s|stamps.*)|poses?|calib.*|readme|notes|licen[cs]e", re.IGNORECASE)


class _Options(CloudOptions):
    columns: tuple[str, ...] | None = None


class CloudFiles(FileSeries[Scan], LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(_Options)

    @staticmethod
    def find(data: Path) -> list[Path]:
        """Text files count only where there is no other recording, as they are mostly notes and timestamps."""
        files = list_files(data, CLOUD_SUFFIXES)
        clouds = [file for file in files if file.suffix.lower() not in TEXT_SUFFIXES]
        if clouds or list_files(data, _CONTAINER_SUFFIXES):
            return clouds
        return [file for file in files if file == data or not _NOT_A_CLOUD.fullmatch(file.stem)]

    def read(self, index: int) -> Scan:
        path = self.files[index]
        suffix = path.suffix.lower()
        if suffix in _SELF_DESCRIBING:
            fields = _SELF_DESCRIBING[suffix](path)
        else:
            fields = (read_bin if suffix == ".bin" else read_text_cloud)(path, self._options.columns)
        scan = scan_from_fields(fields, path)
        if not len(scan):
            raise InputError(f"{path}: holds no points. Record it again, or remove it.")
        return in_metres(scan, self._options, self.spec.data)
