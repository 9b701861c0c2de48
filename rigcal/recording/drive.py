"""A recording with no board, read as submaps of a drive or as snapshots, with what each sensor saw there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rigcal.arrays import Image, Ints
from rigcal.errors import InputError, warn
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.optics.camera import Camera
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.recording.lidar_motion import LidarMotion, Probe
from rigcal.registration.drive.camera_observations import CameraObservations, KeyView
from rigcal.registration.drive.lidar_alignment import LidarSample
from rigcal.registration.drive.path import SmoothPath
from rigcal.registration.drive.places import Places
from rigcal.registration.drive.scan_matching import MIN_POINTS, in_range
from rigcal.registration.drive.submap import KeyScan, PointMap, Submap, build_submaps
from rigcal.sensors.cameras.images import to_grey8
from rigcal.sync.pairing import Group

# Of a long drive, this many submaps of this many seconds are used at a time.
MAX_SUBMAPS = 4
SUBMAP_SECONDS = 2.6
MIN_SUBMAP_SCANS = 8
# Seconds between the scans that are kept whole, and the most and the fewest that are.
KEY_INTERVAL = 0.2
MAX_KEY_SCANS = 20
MIN_KEY_SCANS = 12
MAX_SNAPSHOTS = 24
MIN_DRIVE_SECONDS = 2.0
# Streets give 0.02 to 0.06. Below this share of a scan, nothing holds the odometry along the road.
MIN_DEGENERACY_EIGENVALUE = 0.006
# Of a further LiDAR, scans this many seconds apart are used, thinned to this voxel in metres.
_SAMPLE_INTERVAL = 0.2
_SAMPLE_VOXEL = 0.4
# What makes a submap tell more. Each is the value at which it counts half.
_EXCITED_SPEED = 2.0
_EXCITED_EIGENVALUE = 0.02
# Differences between submaps in rate of turn and in speed that count alike.
_VARIETY = np.array([0.1, 0.1, 0.1, 4, 4, 4])


@dataclass(frozen=True, eq=False)
class DriveRecording:
    """``motion`` is the reference LiDAR's. ``cameras`` hold no evidence yet, so this can be sent to another machine."""

    motion: LidarMotion
    cameras: Mapping[str, CameraObservations]
    lidars: Mapping[str, LidarMotion]
    # False where the frames have only numbers, and their times are nominal.
    has_clock: bool = True
    # The lens model that is asked for, by each camera whose lens is still a nominal one.
    unknown_lenses: Mapping[str, str] = field(default_factory=dict)

    @property
    def sensors(self) -> list[str]:
        """All but the reference LiDAR."""
        return [*self.cameras, *self.lidars]

    @property
    def is_drive(self) -> bool:
        """Whether the vehicle moves, and for some seconds."""
        motion = self.motion
        return motion.is_continuous and len(motion.stamps) * motion.period >= MIN_DRIVE_SECONDS and motion.is_moving

    @property
    def is_short(self) -> bool:
        """Whether all of it is used."""
        return len(self.motion.stamps) <= MAX_SUBMAPS * self._submap_length

    @property
    def _submap_length(self) -> int:
        return max(round(SUBMAP_SECONDS / self.motion.period), MIN_SUBMAP_SCANS)

    def is_timed(self, sensor: str) -> bool:
        """Whether this sensor can be followed along a drive. Otherwise its data are snapshots."""
        return self.motion.is_continuous and self.motion.recording.times[sensor] is not None

    def well_excited_segments(self) -> Iterator[list[tuple[int, int]]]:
        """Batches of scans: all of a short drive, and of a long one those first that differ most in their motion."""
        count, length = len(self.motion.stamps), self._submap_length
        if self.is_short or not (probes := self.motion.probes):
            yield [(0, min(count, MAX_SUBMAPS * length))]
            return
        starts = [int(np.clip(probe.index - length // 2, 0, count - length)) for probe in _most_varied_first(probes)]
        for first in range(0, len(starts), MAX_SUBMAPS):
            spans: list[tuple[int, int]] = []
            for start in sorted(starts[first : first + MAX_SUBMAPS]):
                joins = bool(spans) and start <= spans[-1][1]
                spans.append((spans.pop()[0] if joins else start, start + length))
            yield spans

    def submaps(self, spans: Sequence[tuple[int, int]], key_interval: float | None = None) -> list[Submap]:
        """Only those along which the scene holds the odometry. By default the scans that are kept whole are few."""
        motion, count = self.motion, sum(stop - start for start, stop in spans)
        if key_interval is None:
            seconds = count * motion.period
            key_interval = float(np.clip(KEY_INTERVAL, seconds / MAX_KEY_SCANS, seconds / MIN_KEY_SCANS))
        key_every = max(round(key_interval / motion.period), 1)
        submaps = []
        for start, stop in spans:
            scans = track(motion.scans(start, stop), "LiDAR odometry", stop - start)
            submaps += build_submaps(scans, motion.timing, motion.seed, key_every)
        return [submap for submap in submaps if submap.degeneracy_eigenvalue > MIN_DEGENERACY_EIGENVALUE]

    def with_lens(self, name: str, camera: Camera) -> DriveRecording:
        cameras = {**self.cameras, name: replace(self.cameras[name], camera=camera)}
        unknown = {other: model for other, model in self.unknown_lenses.items() if other != name}
        return replace(self, cameras=cameras, unknown_lenses=unknown)

    def along(self, camera: str, submaps: Sequence[Submap]) -> CameraObservations:
        seen = self.cameras[camera]
        for submap in submaps:
            frames = track(self._frames(camera, submap.path), f"Tracking in {camera}")
            seen = seen.with_submap(submap, frames)
        return seen

    def in_snapshots(self, camera: str) -> CameraObservations:
        """Each image with the scan that it is paired with, as if the vehicle stood still. Each place counts once."""
        recording, lidar, seen = self.motion.recording, self.motion.lidar, self.cameras[camera]
        path, views, places = SmoothPath(), list[KeyView](), Places()
        for group in self._snapshots(camera):
            index = group.members[camera]
            try:
                scan = recording.scan(lidar, group.members[lidar])
                grey = self._grey(camera, index, recording.image(camera, index))
            except InputError as error:
                warn(f"{error} Skipped.")
                continue
            key = KeyScan.standing(replace(scan, points=self.motion.model.correct(scan.points)))
            if grey is not None and len(key.measured) >= MIN_POINTS and places.is_new(key.measured):
                views.append(KeyView(Submap(path, [key]), key, float(len(views)), index, seen.shrunk(grey)))
        return replace(seen, views=views)

    def lidar_samples(self, lidar: str, submaps: Sequence[Submap]) -> list[LidarSample]:
        """A further LiDAR's scans along the submaps, or else in snapshots."""
        if not self.is_timed(lidar):
            return self._lidar_snapshots(lidar)
        motion, samples = self.lidars[lidar], []
        for submap in submaps:
            inside = np.flatnonzero((motion.stamps > submap.path.start) & (motion.stamps < submap.path.end))
            for index in inside[:: max(round(_SAMPLE_INTERVAL / motion.period), 1)].tolist():
                for stamp, scan in motion.scans(index, index + 1):
                    kept = _thinned(scan)
                    if len(kept) >= MIN_POINTS:
                        times = stamp + motion.timing.delays(scan, stamp)[kept]
                        samples.append(LidarSample(submap, stamp, scan.points[kept], times))
        return samples

    def _lidar_snapshots(self, lidar: str) -> list[LidarSample]:
        path, samples = SmoothPath(), list[LidarSample]()
        for group in self._snapshots(lidar):
            first, own = (motion.scan(group.members[motion.lidar]) for motion in (self.motion, self.lidars[lidar]))
            if first and own and min(len(kept := _thinned(own)), len(in_range(first.points))) >= MIN_POINTS:
                submap = Submap(path, [], PointMap(first.points[in_range(first.points)]))
                samples.append(LidarSample(submap, float(len(samples)), own.points[kept], np.zeros(len(kept))))
        return samples

    def _snapshots(self, sensor: str) -> list[Group]:
        groups = [group for group in self.motion.recording.groups if {self.motion.lidar, sensor} <= set(group.members)]
        return groups[:: len(groups) // (MAX_SNAPSHOTS + 1) + 1]

    def _frames(self, camera: str, path: SmoothPath) -> Iterator[tuple[int, float, Image]]:
        recording, margin = self.motion.recording, self.motion.period / 2
        stamps = recording.times[camera]
        if stamps is None:
            return
        inside = np.flatnonzero((stamps > path.start - margin) & (stamps < path.end + margin))
        for index, image in recording.cameras[camera].stream(inside[0], inside[-1] + 1) if len(inside) else ():
            if np.isfinite(stamps[index]) and (grey := self._grey(camera, index, image)) is not None:
                yield index, float(stamps[index]), grey

    def _grey(self, camera: str, index: int, image: Image) -> Image | None:
        if image.shape[1::-1] == self.cameras[camera].camera.image_size:
            return to_grey8(image)
        sample = self.motion.recording.samples[camera][index]
        warn(f"{sample.path or f'{camera}, frame {sample.name}'}: it is not the size of the other images. Skipped.")
        return None


def _most_varied_first(probes: Sequence[Probe]) -> list[Probe]:
    """Each next one is fast and well held, and moves least like those before it."""
    twists = np.array([probe.twist / _VARIETY for probe in probes])
    speeds, eigenvalues = np.array([(probe.speed, probe.degeneracy_eigenvalue) for probe in probes]).T
    worth = speeds / (speeds + _EXCITED_SPEED) * eigenvalues / (eigenvalues + _EXCITED_EIGENVALUE)
    novelty, ordered = np.linalg.norm(twists[:, :3], axis=1), list[Probe]()
    for _ in probes:
        best = int(np.argmax(worth * (0.5 + novelty)))
        distances = np.linalg.norm(twists - twists[best], axis=1)
        novelty = np.minimum(novelty, distances) if ordered else distances
        worth[best] = -1
        ordered.append(probes[best])
    return ordered


def _thinned(scan: Scan) -> Ints:
    kept = in_range(scan.points)
    return kept[one_per_voxel(scan.points[kept], _SAMPLE_VOXEL)]
