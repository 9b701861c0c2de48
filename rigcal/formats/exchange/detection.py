"""Telling a file's format from its content."""

from collections.abc import Callable

from rigcal.errors import InputError
from rigcal.formats import (
    apollo,
    autoware,
    camera_info,
    hilti,
    json_matrices,
    kalibr,
    mrcal,
    nuscenes,
    ocamcalib,
    opencv,
    ros_launch,
    urdf,
)
from rigcal.formats.calibration import load
from rigcal.formats.exchange.fragment import Fragment
from rigcal.formats.exchange.source import ImportedFile, find
from rigcal.formats.kitti import reading as kitti

# A reader answers None for a file that is not of its format.
Reader = Callable[[ImportedFile], Fragment | None]


class NotACalibrationError(InputError):
    """The file is of no known format, as against one that is damaged."""


def _read_own(source: ImportedFile) -> Fragment | None:
    is_own = isinstance(find(source.content, "format"), int) and find(source.content, "root") is not None
    return Fragment.of(load(source.path)) if is_own else None


_OF_XML: tuple[Reader, ...] = (urdf.read, ros_launch.read, opencv.read)
_OF_TEXT: tuple[Reader, ...] = (ros_launch.read, mrcal.read, ocamcalib.read, camera_info.read_ini, kitti.read)
_OF_YAML: tuple[Reader, ...] = (
    *(_read_own, json_matrices.read, nuscenes.read, kalibr.read, apollo.read, hilti.read),
    *(opencv.read, autoware.read),
)


def read_fragment(source: ImportedFile) -> Fragment:
    try:
        for reader in _OF_XML if source.xml.tag else _OF_TEXT + _OF_YAML:
            if fragment := reader(source):
                return fragment
    except InputError as error:
        named = str(error).startswith(str(source.path))
        raise InputError(str(error) if named else f"{source.path}: {error}") from None
    raise NotACalibrationError(
        f"{source.path}: no calibration found in it. rigcal reads ROS camera_info and launch files, URDF, OpenCV, "
        "Kalibr, Autoware, Apollo, KITTI, nuScenes, mrcal, OCamCalib, and its own YAML and JSON."
    )
