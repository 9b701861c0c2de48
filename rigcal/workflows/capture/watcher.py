"""One look at all sensors: where the board is, what is wrong, and whether this is a view to take."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.registration.guidance.poses import board_outline
from rigcal.registration.pnp import estimate_board_poses
from rigcal.sensors.cameras.images import read_image
from rigcal.workflows.capture import hints
from rigcal.workflows.capture.camera_sight import CameraSight, camera_sight
from rigcal.workflows.capture.camera_watch import CameraWatch, Sighting, sight_board
from rigcal.workflows.capture.feeds import Frame
from rigcal.workflows.capture.guide import Guide
from rigcal.workflows.capture.hints import Hint
from rigcal.workflows.capture.lidar_watch import LidarWatch
from rigcal.workflows.capture.view_folder import ViewFolder
from rigcal.workflows.detection.detector import Detector

# In seconds: how long the board stands still for a view, and for one that a LiDAR should have seen and did not.
_STILL_FOR = 0.5
_WITHOUT_LIDAR_AFTER = 3.0
# In metres on the board, from every earlier view.
MIN_DISPLACEMENT = 0.08
MIN_LINES = 3
# The search in the scan needs the board to a few centimetres only.
_PNP_STEPS = 3


@dataclass(frozen=True)
class Sight:
    """``views`` lists the sensors of each view on disk. ``taken`` holds the board's outlines in one just taken.

    ``lines`` has the LiDARs that see the board, and ``problems`` the sensors whose sample could not be decoded.
    """

    hint: Hint
    cameras: Mapping[str, CameraSight]
    lines: Mapping[str, int | None]
    problems: Mapping[str, str]
    views: Mapping[int, list[str]]
    taken: Mapping[str, Floats] | None


@dataclass(frozen=True, eq=False)
class _Shot:
    time: float
    samples: Mapping[str, Image | Scan]
    sightings: Mapping[str, Sighting]


class Watcher:
    def __init__(self, folder: ViewFolder) -> None:
        self._folder, self._guide = folder, Guide()
        detector = Detector(folder.rig.target, cached=False)
        self._cameras = {name: CameraWatch(detector) for name in folder.rig.cameras}
        self._lidars = {name: LidarWatch(detector, spec) for name, spec in folder.rig.lidars.items()}
        self._held_lenses: Collection[str] = ()
        self._problems: dict[str, str] = {}
        self._on_disk = folder.views()
        self._taken = {number: self._sightings_in(number, detector) for number in self._on_disk}
        self._next_number = max(self._on_disk, default=0) + 1
        self._undone: Mapping[str, Sighting] = {}
        self._ready: _Shot | None = None
        self._forced: _Shot | None = None
        self._writer = ThreadPoolExecutor(1)
        self._writing: list[Future[None]] = []

    def follow(self, guide: Guide, held_lenses: Collection[str]) -> None:
        self._guide, self._held_lenses = guide, held_lenses

    def undo(self) -> None:
        if self.finish():
            number, self._undone = self._taken.popitem()
            self._folder.remove(number)
            self._on_disk = self._folder.views()

    def take_now(self) -> None:
        """Whatever is wrong, if a camera sees the board."""
        if sightings := self._sightings():
            self._forced = self._shot(sightings, every_scan=True)

    def finish(self) -> Mapping[int, list[str]]:
        """The views, once all are on disk."""
        while self._writing:
            self._writing.pop(0).result()
            self._on_disk = self._folder.views()
        return self._on_disk

    def look(self, frames: Mapping[str, Frame], out: Collection[str]) -> Sight:
        """``frames`` are those that are new, and ``out`` names the sensors that are not sending."""
        self._receive(frames, out)
        if self._writing and all(writing.done() for writing in self._writing):
            self.finish()
        hint, shot = self._judge()
        # A shot is kept only once later images show that the board stayed, as the scan may be the last of its samples.
        ready, self._ready = self._ready, (self._ready or shot) if shot else None
        is_confirmed = ready and shot and all(self._cameras[name].time > ready.time for name in shot.sightings)
        taken, self._forced = self._forced or (ready if is_confirmed else None), None
        if taken:
            self._save(taken)
        sending = {name: watch for name, watch in self._cameras.items() if watch.image is not None}
        return Sight(
            hints.TAKEN if taken else hint,
            {name: camera_sight(name, watch, self._lidars, self._guide) for name, watch in sending.items()},
            {name: watch.lines for name, watch in self._lidars.items() if watch.found},
            self._problems,
            self._on_disk,
            {name: one.outline for name, one in taken.sightings.items()} if taken else None,
        )

    def _receive(self, frames: Mapping[str, Frame], out: Collection[str]) -> None:
        watches: dict[str, CameraWatch | LidarWatch] = {**self._cameras, **self._lidars}
        for name in out:
            watches[name].lose()
        for name, frame in frames.items():
            try:
                watches[name].see(frame.time, frame.decode())
                self._problems.pop(name, None)
            except InputError as error:
                watches[name].lose()
                self._problems[name] = str(error)

    def _sightings(self) -> dict[str, Sighting]:
        """Of the board that looks largest, which comes first."""
        seen = [(name, watch.sighting) for name, watch in self._cameras.items() if watch.sighting]
        seen.sort(key=lambda one: -one[1].diagonal)
        return {name: sighting for name, sighting in seen if sighting.index == seen[0][1].index}

    def _judge(self) -> tuple[Hint, _Shot | None]:
        sightings = self._sightings()
        watches = [self._cameras[name] for name in sightings]
        still_since = max((watch.still_since for watch in watches), default=np.inf)
        still_for = min((watch.time for watch in watches), default=0) - still_since
        missing = self._find_in_scans(sightings, still_since if still_for >= _STILL_FOR else None)
        if hint := self._what_is_wrong(sightings):
            return hint, None
        has_few_lines = [watch.lines is not None and watch.lines < MIN_LINES for watch in self._seeing_lidars()]
        lidar_hint = hints.FEW_LINES if has_few_lines else hints.NOT_IN_SCAN
        lacks_lidar = bool(self._lidars) and all(has_few_lines)
        # Without a LiDAR, a view still tells of a lens, or links two cameras.
        serves_cameras = len(sightings) > 1 or any(name not in self._held_lenses for name in sightings)
        if still_for < _STILL_FOR:
            is_hopeless = lacks_lidar and (bool(has_few_lines) or not (missing or serves_cameras))
            return replace(lidar_hint, is_pending=True) if is_hopeless else hints.MOVING, None
        if any(watch.scan is not None and watch.time <= still_since for watch in self._lidars.values()):
            return hints.HOLD, None
        if lacks_lidar and not (serves_cameras and (not missing or still_for > _WITHOUT_LIDAR_AFTER)):
            return replace(lidar_hint, is_pending=serves_cameras), None
        return hints.HOLD, self._shot(sightings, every_scan=False)

    def _what_is_wrong(self, sightings: Mapping[str, Sighting]) -> Hint | None:
        if all(watch.image is None for watch in self._cameras.values()):
            return hints.NO_CAMERA
        if self._lidars and all(watch.scan is None for watch in self._lidars.values()):
            return hints.NO_LIDAR
        whole = [self._cameras[name] for name in sightings if not self._cameras[name].is_cut_off]
        if not whole:
            return hints.CUT_OFF if any(watch.is_cut_off for watch in self._cameras.values()) else hints.NO_BOARD
        if all(watch.is_too_far for watch in whole):
            return hints.TOO_FAR
        if _is_repeat(sightings, self._undone):
            return hints.UNDONE
        self._undone = {}
        repeats = [number for number, earlier in self._taken.items() if _is_repeat(sightings, earlier)]
        return None if not repeats else hints.TAKEN if repeats[-1] == self._next_number - 1 else hints.NOT_NEW

    def _seeing_lidars(self) -> list[LidarWatch]:
        return [watch for watch in self._lidars.values() if watch.found]

    def _find_in_scans(self, sightings: Mapping[str, Sighting], still_since: float | None) -> list[str]:
        """Returns the LiDARs that may have the whole board in their field of view, and do not show it."""
        if not sightings:
            for watch in self._lidars.values():
                watch.found = None
            return []
        guide, root_from_board, missing = self._guide, self._locate(sightings), []
        camera, sighting = next(iter(sightings.items()))
        size = guide.board_sizes.get(sighting.index) or sighting.board.size or sighting.board.pattern_size
        corners = board_outline(replace(sighting.board, size=size))
        for name, watch in self._lidars.items():
            pose = guide.poses[name].inverse() @ root_from_board if root_from_board and name in guide.fields else None
            is_covered = pose is None or guide.fields[name].covers(pose.apply(corners))
            watch.find(camera, sighting, (pose, size) if pose else None, still_since if is_covered else None)
            if is_covered and not watch.found:
                missing.append(name)
        return missing

    def _locate(self, sightings: Mapping[str, Sighting]) -> Transform | None:
        for name, sighting in sightings.items():
            if camera := self._guide.cameras.get(name):
                pose = estimate_board_poses(camera, [(sighting.board, sighting.corners)], _PNP_STEPS)[0]
                if np.isfinite(pose).all():
                    return self._guide.poses[name] @ Transform(pose)
        return None

    def _shot(self, sightings: Mapping[str, Sighting], every_scan: bool) -> _Shot:
        """A LiDAR that is not placed yet keeps its scan in any case, as the solve searches harder."""
        samples: dict[str, Image | Scan | None] = {name: self._cameras[name].image for name in sightings}
        for name, watch in self._lidars.items():
            if every_scan or watch.found or name not in self._guide.poses:
                samples[name] = watch.scan
        present = {name: content for name, content in samples.items() if content is not None}
        return _Shot(max(self._cameras[name].time for name in sightings), present, sightings)

    def _save(self, shot: _Shot) -> None:
        self._taken[self._next_number], self._ready = shot.sightings, None
        self._writing.append(self._writer.submit(self._folder.save, self._next_number, shot.samples))
        self._next_number += 1

    def _sightings_in(self, number: int, detector: Detector) -> Mapping[str, Sighting]:
        sightings = {}
        for name in self._cameras.keys() & self._on_disk[number]:
            with suppress(InputError):  # the solve names a file that cannot be read
                if sighting := sight_board(detector, read_image(self._folder.path(name, number))):
                    sightings[name] = sighting
        return sightings


def _is_repeat(sightings: Mapping[str, Sighting], earlier: Mapping[str, Sighting]) -> bool:
    shared = sightings.keys() & earlier.keys()
    return bool(shared) and all(sightings[name].displacement(earlier[name]) < MIN_DISPLACEMENT for name in shared)
