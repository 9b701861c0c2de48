"""A LiDAR whose scans are point-cloud files."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from rigcal.config.sensors import LidarSpec, SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.listing import list_files
from rigcal.models.scan import Scan
from rigcal.sensors.file_series import FileSeries
from rigcal.sensors.lidars.cloud_formats import read_bin, read_las
from rigcal.sensors.lidars.fields import CloudOptions, in_metres, scan_from_fields
from rigcal.sensors.lidars.pcd import read_pcd, read_viewpoint
from rigcal.sensors.lidars.ply import read_ply
from rigcal.sensors.lidars.text_clouds import read_text_cloud
from rigcal.sensors.source import LidarSource

_SELF_DESCRIBING = {".pcd": read_pcd, ".ply": read_ply, ".las": read_las, ".laz": read_las}
TEXT_SUFFIXES = frozenset({".txt", ".csv", ".xyz", ".asc", ".pts"})
CLOUD_SUFFIXES = frozenset({*_SELF_DESCRIBING, ".bin", *TEXT_SUFFIXES})
_CONTAINER_SUFFIXES = frozenset({".pcap", ".pcapng", ".bag", ".db3", ".mcap"})
_NOT_A_CLOUD = re.compile(r"time(s|stamps.*)|poses?|calib.*|readme|notes|licen[cs]e", re.IGNORECASE)
# Points that lie this much further from their VIEWPOINT than from their origin were never moved by it.
_MAX_RANGE_RATIO = 1.3
_MIN_POINTS_TO_TELL = 100
# Beams with no return were zeros before the move, and come back to within this many metres of the sensor.
_NO_RETURN = 1e-3


class _Options(CloudOptions):
    """``viewpoint`` says whether to bring a PCD's points back to its VIEWPOINT; by default, if they lie about it."""

    columns: tuple[str, ...] | None = None
    viewpoint: bool | None = None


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
        suffix, is_in_metres = path.suffix.lower(), False
        if suffix in _SELF_DESCRIBING:
            fields = _SELF_DESCRIBING[suffix](path)
        elif suffix == ".bin":
            fields = read_bin(path, self._options.columns)
        else:
            fields, is_in_metres = read_text_cloud(path, self._options.columns)
        scan = scan_from_fields(fields, path)
        if not len(scan):
            raise InputError(f"{path}: holds no points. Record it again, or remove it.")
        if suffix == ".pcd" and (viewpoint := read_viewpoint(path)) and self._follows_viewpoints:
            points = viewpoint.inverse().apply(scan.points)
            scan = replace(scan, points=points).select(np.linalg.norm(points, axis=1) > _NO_RETURN)
        return scan if is_in_metres else in_metres(scan, self._options, self.spec.data)

    @cached_property
    def _follows_viewpoints(self) -> bool:
        """Some SLAM systems store each scan's place on the map there, and leave the points about the sensor."""
        if isinstance(self.spec, LidarSpec) and self.spec.origin:
            return False
        if self._options.viewpoint is not None:
            return self._options.viewpoint
        if any(_is_about_its_origin(self.files[index]) for index in {0, len(self.files) // 2, len(self.files) - 1}):
            warn(
                f"{self.spec.data}: the points lie about their origin, so VIEWPOINT is not used. "
                "Set 'options: {viewpoint: false}', or true if they were moved by it."
            )
            return False
        return True


def _is_about_its_origin(path: Path) -> bool:
    with suppress(InputError):
        points, viewpoint = scan_from_fields(read_pcd(path), path).points, read_viewpoint(path)
        if viewpoint and len(points) >= _MIN_POINTS_TO_TELL:
            about_viewpoint = np.median(np.linalg.norm(points - viewpoint.translation, axis=1))
            return bool(about_viewpoint > _MAX_RANGE_RATIO * np.median(np.linalg.norm(points, axis=1)))
    return False
