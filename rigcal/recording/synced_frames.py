"""A recording read through its calibration: each group of samples as corrected scans and posed images."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rigcal.arrays import Bools, Floats, Image, Ints
from rigcal.config.rig import Rig
from rigcal.errors import InputError, require_choice, suggest, warn
from rigcal.files.in_memory import InMemory
from rigcal.files.listing import FileVersion, version_of
from rigcal.formats.calibration import Calibration
from rigcal.fusion.beams import Beams, beams_of
from rigcal.fusion.clouds import Cloud
from rigcal.fusion.visibility import Shot, Sweep
from rigcal.geometry.deskew import deskew
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.description import describe_camera
from rigcal.models.scan import Scan
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.recording import open_recording
from rigcal.registration.drive.sweeps import SweepTiming, twist_of
from rigcal.sensors.cameras.images import read_image, to_colour8, to_grey8
from rigcal.sensors.in_memory import SequenceSource
from rigcal.sync.names import numbers_in
from rigcal.sync.pairing import Group

Content = TypeVar("Content")
MAX_SQUINT = np.radians(20)
# Pairs whose axes diverge alike, to this many degrees, are taken in the rig's order.
_ALIKE_DEG = 5
_UNSEEN_GREY = 128


@dataclass(frozen=True, eq=False)
class SyncedFrame:
    """What could be read of one group. Its frame is the tree's root at ``time``, the instant of its first image."""

    time: float | None
    scans: Mapping[str, Scan]
    sweeps: Mapping[str, Sweep]
    shots: Mapping[str, Shot]
    world_from_root: Transform | None
    # What was wrong with each sample that could not be read, and what else the user should know.
    unreadable: Sequence[str]
    remarks: Sequence[str]

    @property
    def notes(self) -> list[str]:
        return [*(f"{problem} Skipped." for problem in self.unreadable), *self.remarks]

    def cloud(self, lidar: str, seen: Ints, colours: Image) -> Cloud:
        """One whole scan in the LiDAR's frame, with the colours of the points ``seen``."""
        scan = replace(self.scans[lidar], points=self.sweeps[lidar].moved)
        rgb, is_seen = np.full((len(scan), 3), _UNSEEN_GREY, np.uint8), np.zeros(len(scan), bool)
        rgb[seen], is_seen[seen] = colours, True
        return Cloud(scan, rgb, scan.points.astype(np.float32), is_seen)


class CalibratedRecording:
    """It holds no images, scans or open files, so it can be sent to another machine."""

    def __init__(self, rig: Rig, calibration: Calibration, lidars: Sequence[str], cameras: Sequence[str]) -> None:
        self.calibration, self.lidars, self.cameras = calibration, list(lidars), list(cameras)
        self.recording = open_recording(rig, calibration, only=[*lidars, *cameras])
        self.trajectory = self.recording.navigation
        self._root_from = {name: calibration.transform(calibration.tree.root, name) for name in [*lidars, *cameras]}
        navigated = (rig.navigation.frame or rig.root_frame) if rig.navigation else calibration.tree.root
        self._navigated_from_root = calibration.transform(navigated, calibration.tree.root)
        self._timings: dict[str, SweepTiming] = {}
        self._masks = {
            name: read_mask(mask, name, calibration.camera(name))
            for name in cameras
            if (mask := rig.cameras[name].mask)
        }
        for name in cameras:
            for _, image in self.recording.cameras[name].stream():
                _require_size(name, calibration.camera(name), image, rig.cameras[name].data)
                break
        if calibration.verdict and not calibration.verdict.trusted:
            warn("The calibration is marked as untrustworthy. Expect things to land in the wrong places.")

    def follow_lidars(self, *, even_if_standing: bool) -> None:
        """Learn how each LiDAR's scans are timed, and with no navigation take the first one's odometry instead."""
        models, offsets = self.calibration.lidar, self.calibration.time_offsets
        motions = [LidarMotion(self.recording, name, models(name), None, offsets.get(name, 0)) for name in self.lidars]
        first = motions[0]
        if self.trajectory is None and first.is_continuous and (even_if_standing or first.is_moving):
            self.trajectory = first.trajectory()
            self._navigated_from_root = self._root_from[first.lidar].inverse()
        if self.trajectory and self.trajectory.timed:
            self._timings = {motion.lidar: motion.timing for motion in motions}

    def synced_frame(self, group: Group) -> SyncedFrame:
        unreadable, notes = list[str](), list[str]()
        scans = dict(_readable(group, self.lidars, self._scan, unreadable))
        images = dict(_readable(group, self.cameras, self._image, unreadable))
        stamps = {name: self._time(name, group) for name in [*images, *scans]}
        time = next((stamp for stamp in stamps.values() if stamp is not None), None)
        world_from_root = self._world_from_root(*next(iter(group.members.items())), time)
        if self.trajectory and world_from_root is None:
            notes.append(f"The navigation poses do not cover {group.name}. It is not corrected for motion, nor mapped.")
        moving = world_from_root if self.trajectory and self.trajectory.timed else None
        sweeps = {name: self._sweep(name, scan, stamps[name], moving) for name, scan in scans.items()}
        shots = {name: self._shot(name, image, stamps[name], moving) for name, image in images.items()}
        return SyncedFrame(time, scans, sweeps, shots, world_from_root, unreadable, notes)

    def posed_scans(self, lidar: str) -> tuple[Ints, Floats, Floats]:
        """The scans whose stamps the trajectory covers: their indices, stamps and 4x4 world_from_lidar."""
        stamps = self.recording.times[lidar]
        if stamps is not None and self.trajectory and self.trajectory.timed:
            indices = np.flatnonzero(np.isfinite(stamps) & self.trajectory.covers(np.nan_to_num(stamps)))
            if len(indices):
                navigated_from_lidar = self._navigated_from_root @ self._root_from[lidar]
                return indices, stamps[indices], self.trajectory.matrices(stamps[indices]) @ navigated_from_lidar.matrix
        return np.zeros(0, int), np.zeros(0), np.zeros((0, 4, 4))

    def scan_pose(self, lidar: str, index: int) -> Transform | None:
        """The world_from_lidar at a scan's stamp, if the trajectory covers it."""
        world_from_root = self._world_from_root(lidar, index, self._stamp(lidar, index))
        return world_from_root and world_from_root @ self._root_from[lidar]

    def rays(self, lidar: str, index: int) -> tuple[Floats, Floats]:
        """Where each beam of a posed scan ended and where it began, in the LiDAR's frame at the scan's stamp."""
        scan, stamp = self._scan(lidar, index), self._stamp(lidar, index)
        if stamp is None or not (self.trajectory and self.trajectory.timed):
            return scan.points, np.zeros_like(scan.points)
        times, world_from_root = self._point_times(lidar, scan, stamp), self._pose_at(stamp)
        ends = self._deskewed(lidar, scan.points, times, world_from_root)
        return ends, self._deskewed(lidar, np.zeros_like(scan.points), times, world_from_root)

    def beams(self, lidar: str, index: int) -> Beams | None:
        """Of a posed scan. None if it has no return, or cannot be read, which the scan's own group reports."""
        try:
            return beams_of(*self.rays(lidar, index))
        except InputError:
            return None

    def settings(self) -> list[Any]:
        """Everything but the samples themselves that a synced frame depends on."""
        sensors, calibration = [*self.lidars, *self.cameras], self.calibration
        return [
            [self.recording.rig.sensors[name].model_dump_json() for name in sensors],
            {frame: calibration.transform(calibration.tree.root, frame).matrix for frame in calibration.tree.frames},
            [describe_camera(calibration.camera(name)) for name in self.cameras],
            [repr(calibration.lidar(name)) for name in self.lidars],
            [self._masks, self._navigated_from_root.matrix, self.trajectory and vars(self.trajectory)],
            [self._container_versions(name) for name in sensors],
            [repr(self._timings), dict(calibration.readout_times)],
        ]

    def sources(self, group: Group) -> list[Any]:
        """What tells this group's samples from any others, and from what their files held earlier."""
        return [(name, *self._identity(name, index), self._time(name, group)) for name, index in group.members.items()]

    def _identity(self, sensor: str, index: int) -> tuple[str, object]:
        sample = self.recording.samples[sensor][index]
        source = self.recording.cameras.get(sensor) or self.recording.lidars.get(sensor)
        if isinstance(source, SequenceSource):
            return sample.name, source.digest(index)
        return sample.name, sample.path and _version(sample.path)

    def _container_versions(self, sensor: str) -> list[Any]:
        spec = self.recording.rig.sensors[sensor]
        if self.recording.samples[sensor][0].path or spec.sequence:
            return []
        data = spec.data
        files = [data] if data.is_file() else data.iterdir() if data.is_dir() else data.parent.glob(data.name)
        return [_version(file) for file in sorted(files) if file.is_file()]

    def _time(self, sensor: str, group: Group) -> float | None:
        return self._stamp(sensor, group.members[sensor])

    def _stamp(self, sensor: str, index: int) -> float | None:
        times = self.recording.times[sensor]
        return None if times is None or np.isnan(time := times[index]) else float(time)

    def _scan(self, lidar: str, index: int) -> Scan:
        scan, model = self.recording.scan(lidar, index), self.calibration.lidar(lidar)
        return scan if model == Lidar() else replace(scan, points=model.correct(scan.points))

    def _image(self, camera: str, index: int) -> Image:
        image, sample = self.recording.image(camera, index), self.recording.samples[camera][index]
        _require_size(camera, self.calibration.camera(camera), image, sample.path or f"{camera}, frame {sample.name}")
        return image

    def _world_from_root(self, sensor: str, index: int, time: float | None) -> Transform | None:
        if self.trajectory is None:
            return None
        if not self.trajectory.timed:
            time = (numbers_in(self.recording.samples[sensor][index].name) or (index,))[-1]
        return self._pose_at(time) if time is not None and self.trajectory.covers(time) else None

    def _pose_at(self, time: float) -> Transform:
        assert self.trajectory is not None
        return self.trajectory.at(time) @ self._navigated_from_root

    def _sweep(self, lidar: str, scan: Scan, stamp: float | None, world_from_root: Transform | None) -> Sweep:
        mount, times = self._root_from[lidar], self._point_times(lidar, scan, stamp)
        if world_from_root is None or not len(scan) or not self._covers(times[len(times) // 2]):
            return Sweep(scan.points, scan.points, mount)
        return Sweep(scan.points, self._deskewed(lidar, scan.points, times, world_from_root), mount)

    def _point_times(self, lidar: str, scan: Scan, stamp: float | None) -> Floats:
        if lidar in self._timings and stamp is not None:
            return stamp + self._timings[lidar].delays(scan, stamp)
        return scan.time if scan.time is not None else np.full(len(scan), np.nan if stamp is None else stamp)

    def _deskewed(self, lidar: str, points: Floats, times: Floats, world_from_root: Transform) -> Floats:
        assert self.trajectory is not None
        mount = self._root_from[lidar]
        before, after = (world_from_root @ mount).inverse().matrix, (self._navigated_from_root @ mount).matrix
        world_from_navigated = self.trajectory.matrices
        return deskew(points, times, lambda knots: before @ world_from_navigated(knots) @ after)

    def _shot(self, camera: str, image: Image, stamp: float | None, world_from_root: Transform | None) -> Shot:
        pose, readout_motion = self._root_from[camera], None
        if world_from_root is not None and stamp is not None and self._covers(stamp):
            pose = world_from_root.inverse() @ self._pose_at(stamp) @ pose
            if readout := self.calibration.readout_times.get(camera):
                top, bottom = (self._pose_at(stamp + row * readout) @ self._root_from[camera] for row in (-0.5, 0.5))
                readout_motion = twist_of((top.inverse() @ bottom).matrix, 1)
        # A mono camera's frames are often stored with three equal channels.
        in_colour = image.ndim == 3 and bool(np.ptp(image[::32, ::32], axis=2).any())
        return Shot(
            self.calibration.camera(camera), pose, to_colour8(image), in_colour, self._masks.get(camera), readout_motion
        )

    def _covers(self, time: float) -> bool:
        return self.trajectory is not None and bool(np.isfinite(time) and self.trajectory.covers(time))


def read_mask(path: Path | InMemory, name: str, camera: Camera) -> Bools:
    """True where the camera's image is to be used."""
    image = read_image(path)
    _require_size(name, camera, image, path)
    grey = to_grey8(image) if image.ndim == 3 else image
    if not grey.any():
        raise InputError(f"{path}: the mask is all black, which hides the whole image. Paint white what to use.")
    return grey > grey.max() / 2


def _require_size(name: str, camera: Camera, image: Image, where: object) -> None:
    width, height = camera.image_size
    if image.shape[:2] != (height, width):
        raise InputError(
            f"{where}: the image is {image.shape[1]}x{image.shape[0]}, and '{name}' was calibrated at "
            f"{width}x{height}. Use images of that size, or the calibration that belongs to these."
        )


def calibrated(rig: Rig, calibration: Calibration, kind: str, least: int) -> list[str]:
    """The rig's sensors of one kind, 'camera' or 'LiDAR', that the calibration knows; there must be ``least``."""
    cameras = list(calibration.cameras)
    others = [frame for frame in calibration.tree.frames if frame not in cameras]
    listed, known = (list(rig.cameras), cameras) if kind == "camera" else (list(rig.lidars), others)
    usable = [name for name in listed if name in known]
    for name in listed:
        if name not in known:
            problem = f"{rig.path}: the calibration has no {kind} '{name}'. {suggest(name, known) if known else ''}"
            if len(usable) < least:
                raise InputError(f"{problem.strip()} A sensor needs the same name in both files.")
            warn(f"{problem.strip()} It is left out.")
    if len(usable) < least:
        raise InputError(f"{rig.path}: lists {len(listed)} of type {kind.lower()}, and this needs {least}. Add one.")
    return usable


def choose_pair(asked: tuple[str, str] | None, usable: Sequence[str], calibration: Calibration) -> tuple[str, str]:
    """The stereo pair that was asked for, or else the two cameras that look the same way, the left one first."""
    if asked:
        for name in asked:
            require_choice("camera", name, usable)
        return asked

    def squint(pair: tuple[str, str]) -> float:
        return float(np.arccos(np.clip(calibration.transform(*pair).rotation[2, 2], -1, 1)))

    # Among pairs that are about as parallel, the first one listed.
    a, b = min(combinations(usable, 2), key=lambda pair: round(squint(pair) / np.radians(_ALIKE_DEG)))
    if squint((a, b)) > MAX_SQUINT and usable[2:]:
        raise InputError(f"No two of {', '.join(usable)} look the same way. Name a pair with --cameras to try it.")
    return (a, b) if calibration.transform(a, b).translation[:2].sum() > 0 else (b, a)


def _version(path: Path) -> FileVersion | None:
    try:
        return version_of(path)
    except InputError:
        # Reading it will say what is wrong.
        return None


def _readable(
    group: Group, sensors: Sequence[str], read: Callable[[str, int], Content], problems: list[str]
) -> Iterator[tuple[str, Content]]:
    for sensor in sensors:
        if sensor in group.members:
            try:
                yield sensor, read(sensor, group.members[sensor])
            except InputError as error:
                problems.append(str(error))
