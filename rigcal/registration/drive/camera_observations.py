"""What a camera saw along the submaps: tracks between pairs of frames, and the images that go with whole scans."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.features.flow_tracks import FlowTracker, TrackedFrame
from rigcal.features.warped_tracks import windows_at
from rigcal.models.optics.camera import Camera
from rigcal.registration.drive.submap import KeyScan, Submap

# Images are shrunk to about this focal length in pixels, or this many pixels. The LiDAR resolves no more.
MAX_FOCAL = 1000.0
MAX_PIXELS = 1_400_000
# A pair of frames spans this many metres, or failing that this many seconds. Tracks drift over more.
_PAIR_BASELINE = 2.0
_PAIR_SECONDS = 0.75
MIN_BASELINE = 0.25
# Seconds between the pairs' first frames, which is when new corners are sought.
_PAIR_INTERVAL = 0.17
# A clip too short for this many of them starts a pair more often.
_LEAST_PAIRS = 10
MIN_TRACKS = 25
# A track that moves less, in pixels, while the vehicle does, is on its own body, on the glass, or on a car ahead.
MIN_FLOW_PX = 1.5
# While the vehicle stands or creeps, at least this share of the tracks stays within this many pixels.
_STANDING_SHARE = 0.15
_STANDING_PX = 8.0
# An image goes with a scan if it is within this many seconds of it.
MAX_KEY_GAP = 0.15
# Views from one place err alike, and would pass for independent evidence. Metres.
MIN_VIEW_DISTANCE = 0.5
# Five lines or more then cross a patch.
MAX_DENSE_LINE_GAP = np.radians(1.0)
# Along a drive, what is this many metres on is another place.
_PLACE_SPACING = 1.5


@dataclass(frozen=True, eq=False)
class TrackPair:
    """``rays``, ``pixels`` and ``windows`` are (2, N, ...), for the first frame and the second.

    The rays are through the lens as it was given, and the rest is of the shrunk images. ``covariances`` is that of each
    second pixel, up to a factor that all share. It is the same for all until they are realigned.
    """

    submap: Submap
    stamps: tuple[float, float]
    rays: Floats
    pixels: Floats
    windows: Image
    covariances: Floats

    @property
    def span(self) -> Floats:
        """The times of the two scans that are nearest to the frames."""
        times = self.submap.path.trajectory.times
        return times[np.abs(times - np.array(self.stamps)[:, None]).argmin(axis=1)]


@dataclass(frozen=True, eq=False)
class KeyView:
    """``grey`` is shrunk. ``index`` is the image's in the recording."""

    submap: Submap
    scan: KeyScan
    stamp: float
    index: int
    grey: Image


@dataclass(frozen=True, eq=False)
class CameraObservations:
    """``stalls`` counts the pairs of frames in which most of the image moves, though the odometry stands still."""

    camera: Camera
    mask: Image | None = None
    pairs: Sequence[TrackPair] = field(default_factory=list)
    views: Sequence[KeyView] = field(default_factory=list)
    stalls: int = 0
    # The ``scale`` that the images have, where that is not this camera's own.
    shrunk_by: float | None = None

    @property
    def scale(self) -> float:
        """The size of the shrunk images over that of the camera's."""
        fitting = min(1, MAX_FOCAL / self.camera.fx, np.sqrt(MAX_PIXELS / np.prod(self.camera.image_size)))
        return self.shrunk_by or float(fitting)

    @property
    def focal(self) -> float:
        """Pixels of the shrunk images in a radian."""
        return self.camera.fx * self.scale

    @property
    def is_sparse(self) -> bool:
        """Whether the scans have too few lines for a patch to be matched by itself."""
        return bool(self.views) and self.views[0].scan.line_gap > MAX_DENSE_LINE_GAP

    @property
    def place_count(self) -> int:
        """A snapshot is one place, and a drive is as many as it is long."""
        submaps = dict.fromkeys([*(pair.submap for pair in self.pairs), *(view.submap for view in self.views)])
        return sum(int(submap.length / _PLACE_SPACING) + 1 for submap in submaps)

    def shrunk(self, grey: Image) -> Image:
        if self.scale == 1:
            return grey
        return cv2.resize(grey, None, fx=self.scale, fy=self.scale, interpolation=cv2.INTER_AREA)

    def unshrunk(self, pixels: Floats) -> Floats:
        return (pixels + 0.5) / self.scale - 0.5

    def rows(self, pixels: Floats) -> Floats:
        """Where each of the camera's pixels lies in the readout, from -1/2 to 1/2."""
        return (pixels[..., 1] + 0.5) / self.camera.image_size[1] - 0.5

    def through(self, camera: Camera) -> CameraObservations:
        """The same tracks and views, as another lens sees them. A pixel that it has no ray for keeps its old one."""
        pairs = []
        for pair in self.pairs:
            rays = camera.unproject(self.unshrunk(pair.pixels))
            pairs.append(replace(pair, rays=np.where(np.isfinite(rays), rays, pair.rays)))
        return replace(self, camera=camera, pairs=pairs, shrunk_by=self.scale)

    def during(self, start: float, end: float) -> CameraObservations:
        pairs = [pair for pair in self.pairs if start <= np.mean(pair.stamps) < end]
        return replace(self, pairs=pairs, views=[view for view in self.views if start <= view.stamp < end])

    def with_few_views(self, count: int) -> CameraObservations:
        """Spread over the recording. It holds no tracks and no maps."""
        chosen = np.unique(((np.arange(count) + 0.5) / count * len(self.views)).astype(int)) if self.views else ()
        views = [replace(self.views[index], submap=Submap(self.views[index].submap.path, [])) for index in chosen]
        return replace(self, pairs=[], views=views)

    def with_submap(self, submap: Submap, frames: Iterable[tuple[int, float, Image]]) -> CameraObservations:
        """Add what the (index, stamp, grey image) show. Only a few of the images are kept."""
        tracker = FlowTracker(None if self.mask is None else self.shrunk(self.mask))
        waiting: deque[tuple[float, Floats, TrackedFrame]] = deque()
        pairs, views, last_start = [], dict[KeyScan, KeyView](), -np.inf
        stalls = self.stalls
        interval = min(_PAIR_INTERVAL, (submap.path.end - submap.path.start) / _LEAST_PAIRS)
        for index, stamp, image in frames:
            grey = self.shrunk(image)
            for scan in submap.key_scans:
                if abs(stamp - scan.time) < (abs(views[scan].stamp - scan.time) if scan in views else MAX_KEY_GAP):
                    views[scan] = KeyView(submap, scan, stamp, index, grey)
            starts_pair = stamp - last_start > interval
            tracked = tracker.add(grey, starts_pair)
            position = submap.path.motion(np.array([stamp]))[1][0]
            while waiting:
                first_stamp, first_position, first = waiting[0]
                baseline = float(np.linalg.norm(position - first_position))
                if baseline < _PAIR_BASELINE and stamp - first_stamp < _PAIR_SECONDS:
                    break
                waiting.popleft()
                if baseline > MIN_BASELINE and (pair := self._pair(submap, (first_stamp, stamp), first, tracked)):
                    pairs.append(pair)
                stalls += baseline <= MIN_BASELINE and _mostly_moved(first, tracked)
            if starts_pair:
                waiting.append((stamp, position, tracked))
                last_start = stamp
        # The last frame ends the pairs that are still short of their baseline, but for the shortest.
        for first_stamp, first_position, first in waiting:
            is_long = np.linalg.norm(position - first_position) > _PAIR_BASELINE / 2
            if is_long and (pair := self._pair(submap, (first_stamp, stamp), first, tracked)):
                pairs.append(pair)
        return replace(
            self,
            stalls=int(stalls),
            pairs=[*self.pairs, *pairs],
            views=[*self.views, *_from_new_places(submap, list(views.values()))],
        )

    def _pair(
        self, submap: Submap, stamps: tuple[float, float], first: TrackedFrame, second: TrackedFrame
    ) -> TrackPair | None:
        _, in_first, in_second = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
        pixels = np.array([first.pixels[in_first], second.pixels[in_second]], dtype=float)
        pixels = pixels[:, np.linalg.norm(pixels[1] - pixels[0], axis=1) > MIN_FLOW_PX]
        rays = self.camera.unproject(self.unshrunk(pixels))
        valid = np.isfinite(rays).all(axis=(0, 2))
        if valid.sum() < MIN_TRACKS:
            return None
        pixels = pixels[:, valid]
        windows = np.array([windows_at(first.grey, pixels[0]), windows_at(second.grey, pixels[1])])
        alike = np.broadcast_to(np.eye(2), (valid.sum(), 2, 2))
        return TrackPair(submap, stamps, rays[:, valid], pixels, windows, alike)


def _mostly_moved(first: TrackedFrame, second: TrackedFrame) -> bool:
    _, in_first, in_second = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
    stayed = np.linalg.norm(second.pixels[in_second] - first.pixels[in_first], axis=1) < _STANDING_PX
    return bool(stayed.sum() < _STANDING_SHARE * len(first.ids))


def _from_new_places(submap: Submap, views: Sequence[KeyView]) -> list[KeyView]:
    kept, last_place = [], np.full(3, np.inf)
    for view, place in zip(
        views, submap.path.motion(np.array([view.stamp for view in views]))[1] if views else (), strict=True
    ):
        if np.linalg.norm(place - last_place) > MIN_VIEW_DISTANCE:
            kept.append(view)
            last_place = place
    return kept
