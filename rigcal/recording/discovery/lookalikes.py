"""Files that hold points and are no LiDAR's scans: trajectories, other tables, and copies of scans."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from rigcal.arrays import Floats
from rigcal.config.sensors import LidarSpec, NavigationSpec
from rigcal.errors import InputError
from rigcal.recording.discovery.found import Found
from rigcal.sensors.lidars.cloud_files import TEXT_SUFFIXES, CloudFiles
from rigcal.sensors.navigation.poses import open_navigation
from rigcal.sync.names import numbers_in

MIN_POINTS = 500
_OF_MOTION = re.compile(
    r"traj|odom|ground_?truth|transformations|(?<![a-z])(poses|path|track|gt|gnss|gps|ins|imu)(?![a-z])", re.IGNORECASE
)
_OF_A_COPY = re.compile(r"crop|filter|sampled|voxel|roi|target|board|segment|cut", re.IGNORECASE)
# No step along a path is this many times the usual one, or this share of its extent. A scan jumps between surfaces.
_MAX_STEP_RATIO = 5
_MAX_STEP_SHARE = 0.05
# A copy has this share of its points on the original's: within rounding, or within a voxel if its name says so.
_COPIED_SHARE = 0.95
_ROUNDING = 0.002
_VOXEL = 0.05
_POINTS_COMPARED = 2000
_USUAL_STEP_PERCENTILE = 90


def why_no_poses(file: Path) -> str | None:
    try:
        open_navigation(NavigationSpec(data=file))
    except InputError as error:
        return str(error).removeprefix(str(file)).lstrip(":, ")
    return None


def why_no_scans(files: Sequence[Path]) -> str | None:
    """Text and .bin files can hold anything, and a mapping tool may save its path as a cloud."""
    file, is_alone = files[0], len(files) == 1
    is_text = file.suffix.lower() in TEXT_SUFFIXES
    by_name = "by its name a record of motion, and no scan" if is_alone and _OF_MOTION.search(file.stem) else None
    if not is_text and file.suffix.lower() != ".bin":
        return by_name
    points = _points(file)
    if len(points) < MIN_POINTS:
        return "not read as a scan, nor as poses"
    if is_text and (why_no_poses(file) is None or (is_alone and _is_path(points))):
        return "a trajectory, and no scan"
    return by_name


def _is_path(points: Floats) -> bool:
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    extent = np.linalg.norm(np.ptp(points, axis=0))
    usual_step = np.percentile(steps, _USUAL_STEP_PERCENTILE)
    return bool(steps.max() <= min(_MAX_STEP_RATIO * usual_step, _MAX_STEP_SHARE * extent))


def original_of(lidar: Found, others: Sequence[Found]) -> Found | None:
    """The LiDAR whose scans these are a part of, or the same as in another format."""
    for other in others:
        by_number = {numbers_in(file.name)[-1:]: file for file in reversed(other.files)}
        file = next((file for file in lidar.files if numbers_in(file.name)[-1:] in by_number), None)
        if other is not lidar and file and _is_copy(file, by_number[numbers_in(file.name)[-1:]]):
            return other
    return None


def _is_copy(file: Path, original: Path) -> bool:
    part, whole = _points(file), _points(original)
    # Of the same points in two formats, the one whose suffix sorts first is kept.
    if not len(part) or (len(part), original.suffix.lower()) >= (len(whole), file.suffix.lower()):
        return False
    is_named_so = _OF_A_COPY.search(f"{file.parent.name}/{file.stem}")
    sample = part[:: len(part) // _POINTS_COMPARED + 1]
    distances, _ = cKDTree(whole).query(sample, distance_upper_bound=_VOXEL if is_named_so else _ROUNDING)
    return bool(np.isfinite(distances).mean() >= _COPIED_SHARE)


def _points(file: Path) -> Floats:
    try:
        return CloudFiles(LidarSpec(data=file)).read(0).points
    except InputError:
        return np.zeros((0, 3))
