"""The boards in a rig's images and scans, view by view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Image
from rigcal.config.rig import Rig
from rigcal.errors import InputError, require_choice, warn
from rigcal.formats.calibration import Calibration
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.models.scan import Scan
from rigcal.progress import map_on_all_cores
from rigcal.recording.recording import Recording, open_recording
from rigcal.sensors.cameras.images import to_grey8
from rigcal.sensors.source import Sample
from rigcal.sync.pairing import Group, in_container
from rigcal.targets.board import Board
from rigcal.targets.frame_choice import MAX_CHOSEN
from rigcal.targets.in_scans.on_walls import find_pattern_in_scan
from rigcal.targets.observations import BoardInScan, Dropped, View
from rigcal.workflows.detection.cameras import (
    CameraLooks,
    Look,
    given_camera,
    look_through,
    read_tables,
    table_image_size,
)
from rigcal.workflows.detection.detector import Detector
from rigcal.workflows.detection.memory import Memory
from rigcal.workflows.detection.scans import ScanReader
from rigcal.workflows.detection.shots import ShotPicker, ViewSamples, lone_groups

MAX_FRAMES = 3000
# Sensors ran freely if there are more groups than this, usually fewer seconds apart than this.
_MIN_DENSE_GROUPS = 10
_LONGEST_DENSE_PERIOD = 0.6


@dataclass(frozen=True, eq=False)
class Observations:
    """``shots`` says, by the view's name, which samples are behind it. ``known`` holds the given intrinsics."""

    recording: Recording
    boards: Sequence[Board]
    views: Sequence[View]
    shots: Mapping[str, ViewSamples]
    image_sizes: Mapping[str, tuple[int, int]]
    known: Mapping[str, Camera | None]
    dropped: Sequence[Dropped]
    scans: ScanReader
    looks: Mapping[str, CameraLooks]
    greys: Memory[Image]

    def grey_image(self, view: str, camera: str) -> Image | None:
        """None for a camera whose corners came as a table."""
        source = self.recording.cameras.get(camera)
        if source is None:
            return None
        index = self.shots[view].images[camera]
        kept = self.greys.get((camera, index))
        return to_grey8(source.read(index) if kept is None else kept)

    def scan(self, view: str, lidar: str) -> Scan | None:
        """The scan that this view's board was looked for in."""
        return self.scans.read(lidar, self.shots[view].scans.get(lidar, ()))[0]


def observe(
    rig: Rig,
    *,
    cache: bool = True,
    calibration: Calibration | None = None,
    lidars: Mapping[str, Lidar] | None = None,
    cameras_only: bool = False,
    from_view: str | None = None,
) -> Observations:
    """A ``calibration`` gives time offsets and the cameras' directions to the pairing, and nothing else.

    ``lidars`` holds corrections that a LiDAR's scans get before they are searched.
    """
    if not rig.target:
        raise InputError(f"{rig.path}: there is no `target`, and a camera needs a board. Describe the board there.")
    detector, tables = Detector(rig.target, cache), read_tables(rig)
    ready_made = {name: [Sample(label) for label in table] for name, table in tables.items()}
    recording = open_recording(
        rig, calibration, ready_made=ready_made, only=list(rig.cameras) if cameras_only else None
    )
    groups = recording.groups
    filmed = [name for name in recording.cameras if not (recording.samples[name][0].path or rig.cameras[name].sequence)]
    is_stream = len(groups) > MAX_CHOSEN and not tables and _is_stream(recording, groups)
    if filmed or is_stream or recording.pairing.method == "time":
        groups = groups[:: len(groups) // MAX_FRAMES + 1]
    is_video = bool(filmed or is_stream) and not recording.lidars
    lone = (
        []
        if _is_dense(groups) or filmed or is_video
        else [one for name in rig.cameras for one in lone_groups(recording, name)]
    )

    # Few of a stream's frames become views, and which is not known yet. Keeping them would cost memory for nothing.
    greys = Memory[Image](keeps=not (filmed or is_stream))

    def looks_of(name: str) -> CameraLooks:
        if name in tables:
            looks = {index: Look({0: seen}) for index, seen in enumerate(tables[name].values())}
            return CameraLooks(table_image_size(rig, name), looks)
        indices = {group.members[name] for group in [*groups, *lone] if name in group.members}
        indices = indices or set(range(len(recording.samples[name]))[:MAX_FRAMES])
        return look_through(name, recording.cameras[name], indices, detector, greys, is_video)

    scans = ScanReader(recording, lidars or {})
    # Of a continuous recording, only the images say which scans are needed.
    with scans.reading_ahead([] if _is_dense(groups) or from_view else groups):
        footage = {name: looks_of(name) for name in rig.cameras}
    sizes = {name: camera_looks.image_size for name, camera_looks in footage.items()}
    known = {name: given_camera(rig, name, size, recording.cameras.get(name)) for name, size in sizes.items()}

    picker, dropped = ShotPicker(recording, groups, footage, detector.boards), list[Dropped]()
    if is_video:
        shots = picker.sharp_and_varied()
    elif picker.continuous and recording.lidars:
        shots = picker.still_and_moving()
    else:
        shots, dropped = picker.tidy([*groups, *lone]), _unused(recording, [*groups, *lone], footage, known)
    if from_view is not None:
        names = [shot.name for shot in shots]
        require_choice("view", from_view, names)
        shots, dropped = (
            shots[names.index(from_view) :],
            [one for one in dropped if one.view not in names[: names.index(from_view)]],
        )
    views, problems = _with_scans(scans, shots, footage, detector)
    by_name = {shot.name: shot for shot in shots}
    return Observations(
        recording, detector.boards, views, by_name, sizes, known, dropped + problems, scans, footage, greys
    )


def with_boards_on_walls(seen: Observations, views: Sequence[View], lidars: Sequence[str]) -> list[View] | None:
    """The views, with the boards that these LiDARs show only by their pattern. None if there are none."""
    places = [
        (index, lidar)
        for index, view in enumerate(views)
        for lidar in lidars
        if lidar in seen.shots[view.name].scans and view.motion is None
    ]

    def search(place: tuple[int, str]) -> list[BoardInScan]:
        view = views[place[0]]
        scan = seen.scan(view.name, place[1])
        return find_pattern_in_scan(scan, seen.boards[view.board]) if scan else []

    fuller, results = list(views), list(map_on_all_cores(search, places, "Boards on walls"))
    for (index, lidar), found in zip(places, results, strict=True):
        if found:
            scans = fuller[index].scans
            fuller[index] = replace(fuller[index], scans={**scans, lidar: [*found, *scans.get(lidar, ())]})
    return fuller if any(results) else None


def _is_stream(recording: Recording, groups: Sequence[Group]) -> bool:
    """Whether the images are a camera's every frame, as in a bag, and not views that somebody chose."""
    return _is_dense(groups) or any(map(in_container, recording.samples.values()))


def _is_dense(groups: Sequence[Group]) -> bool:
    """Whether the sensors ran freely, so that most frames of a faster one have no partner."""
    steps = np.diff(np.array([group.time for group in groups], float))
    return len(groups) > _MIN_DENSE_GROUPS and bool(np.median(steps) < _LONGEST_DENSE_PERIOD)


def _unused(
    recording: Recording,
    groups: Sequence[Group],
    footage: Mapping[str, CameraLooks],
    known: Mapping[str, Camera | None],
) -> list[Dropped]:
    dropped = [
        Dropped(group.name, name, camera_looks.looks[group.members[name]].problem)
        for group in groups
        for name, camera_looks in footage.items()
        if name in group.members and not camera_looks.looks[group.members[name]].boards
    ]
    reason = f"no other sensor has a sample with its {recording.pairing.method}"
    for name, indices in recording.pairing.unpaired.items():
        # A camera's lone images serve its intrinsics, unless those are given.
        if name not in footage or known[name]:
            dropped += [Dropped(recording.samples[name][index].name, name, reason) for index in indices]
    return dropped


def _with_scans(
    scans: ScanReader, shots: Sequence[ViewSamples], footage: Mapping[str, CameraLooks], detector: Detector
) -> tuple[list[View], list[Dropped]]:
    candidates: dict[str, dict[str, list[BoardInScan]]] = {shot.name: {} for shot in shots}
    dropped = []
    for lidar in scans.recording.lidars:

        def search(shot: ViewSamples, lidar: str = lidar) -> tuple[list[BoardInScan] | None, list[str]]:
            scan, problems = scans.read(lidar, shot.scans[lidar])
            if scan is None:
                return None, problems
            found = detector.in_scan(scan, shot.board)
            return scans.timed(found, scan, shot, lidar) if shot.frames else found, problems

        scanned = [shot for shot in shots if lidar in shot.scans]
        results = list(map_on_all_cores(search, scanned, f"Boards in {lidar}"))
        if results and all(found is None for found, _ in results):
            raise InputError(f"No scan of '{lidar}' can be read. {results[0][1][0]}")
        for shot, (found, problems) in zip(scanned, results, strict=True):
            for problem in problems:
                warn(f"{problem} Skipped.")
            if found:
                candidates[shot.name][lidar] = found
            else:
                dropped.append(Dropped(shot.name, lidar, problems[0] if found is None else "no board was found in it"))
    views = []
    for shot in shots:
        looks = {name: footage[name].looks[index] for name, index in shot.images.items()}
        images = {name: look.boards[shot.board] for name, look in looks.items() if shot.board in look.boards}
        views.append(View(shot.name, shot.board, images, candidates[shot.name]))
    return views, dropped
