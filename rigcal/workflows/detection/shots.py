"""Which samples make a view: tidy pairs as they are, or the good moments of a continuous recording."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rigcal.recording.recording import Recording
from rigcal.sync.names import stem
from rigcal.sync.pairing import Group
from rigcal.targets.board import Board
from rigcal.targets.frame_choice import choose_frames
from rigcal.targets.observations import BoardInImage
from rigcal.targets.still_poses import MAX_MOVING, Track, labelled_like
from rigcal.workflows.detection.cameras import CameraLooks, Look

MAX_STACKED = 8


@dataclass(frozen=True, eq=False)
class ViewSamples:
    """The samples behind one view: an image of each camera, and the scans of each LiDAR that are stacked.

    For a moving board, ``frames`` holds its one camera's time and corners just before, at and after that image.
    """

    name: str
    board: int
    images: Mapping[str, int]
    scans: Mapping[str, Sequence[int]] = field(default_factory=dict)
    frames: Sequence[tuple[float, BoardInImage]] = ()


class ShotPicker:
    def __init__(
        self, recording: Recording, groups: Sequence[Group], footage: Mapping[str, CameraLooks], boards: Sequence[Board]
    ) -> None:
        self._recording, self._groups, self._footage, self._boards = recording, groups, footage, boards
        times = np.array([group.time for group in groups], dtype=float)
        self._tracks = [
            Track(board, times, [self._seen(group, index) for group in groups]) for index, board in enumerate(boards)
        ]
        self.continuous = any(track.is_continuous() for track in self._tracks)

    def tidy(self, groups: Sequence[Group]) -> list[ViewSamples]:
        """Where no camera saw a board, two LiDARs still may have."""
        shots = []
        for group in groups:
            seen = [board for board in range(len(self._boards)) if self._seen(group, board)]
            among_lidars = len(group.members.keys() & self._recording.lidars.keys()) > 1
            shots += [self._shot(group, board, [group]) for board in seen or range(len(self._boards) * among_lidars)]
        return shots

    def sharp_and_varied(self) -> list[ViewSamples]:
        """Of a video that no LiDAR goes with."""
        frames = [
            {
                (name, board): (seen, look.sharpness)
                for name, look in looks.items()
                for board, seen in look.boards.items()
            }
            for looks in map(self._looks, self._groups)
        ]
        return self.tidy([self._groups[index] for index in choose_frames(frames)])

    def still_and_moving(self) -> list[ViewSamples]:
        shots = []
        for board, track in enumerate(self._tracks):
            for stretch in track.still_stretches():
                # The ends may already blur into the move, and the clocks may be a little off.
                middle = stretch[len(stretch) // 4 + 1 : -(len(stretch) // 4 + 1)] or stretch[1:-1]
                stacked = [self._groups[index] for index in middle[:: (len(middle) - 1) // MAX_STACKED + 1]]
                shots.append(self._shot(stacked[len(stacked) // 2], board, stacked))
            cameras = list(self._footage)
            for place, camera in enumerate(cameras):
                # The cameras take turns, so that no scan is counted twice.
                moving = [index for index in track.moving(camera) if index % len(cameras) == place]
                shots += [self._moving_shot(board, camera, index) for index in moving[:: len(moving) // MAX_MOVING + 1]]
        # In the order of the recording, which the test for a knock relies on.
        return sorted({shot.name: shot for shot in shots}.values(), key=lambda shot: sorted(shot.scans.items()))

    def _looks(self, group: Group) -> dict[str, Look]:
        return {
            name: camera_looks.looks[group.members[name]]
            for name, camera_looks in self._footage.items()
            if name in group.members
        }

    def _seen(self, group: Group, board: int) -> dict[str, BoardInImage]:
        return {name: look.boards[board] for name, look in self._looks(group).items() if board in look.boards}

    def _shot(self, group: Group, board: int, stacked: Sequence[Group]) -> ViewSamples:
        images = {name: index for name, index in group.members.items() if name in self._footage}
        scans = {name: [one.members[name] for one in stacked if name in one.members] for name in self._recording.lidars}
        name = group.name if len(self._boards) == 1 else f"{group.name} ({self._boards[board].name})"
        return ViewSamples(name, board, images, {lidar: indices for lidar, indices in scans.items() if indices})

    def _moving_shot(self, board: int, camera: str, index: int) -> ViewSamples:
        group, track, times = self._groups[index], self._tracks[board], self._recording.times[camera]
        assert times is not None
        middle = track.instants[index][camera]
        frames = [
            (
                float(times[self._groups[at].members[camera]]),
                labelled_like(track.board, track.instants[at][camera], middle),
            )
            for at in (index - 1, index, index + 1)
        ]
        still = self._shot(group, board, [group])
        return ViewSamples(still.name, board, {camera: group.members[camera]}, still.scans, frames)


def lone_groups(recording: Recording, camera: str) -> list[Group]:
    """An image with no partner still tells of its camera's lens."""
    samples = recording.samples[camera]
    return [Group(f"{camera} {stem(samples[i].name)}", {camera: i}) for i in recording.pairing.unpaired[camera]]
