"""A bag of someone who carries the board from pose to pose, and holds it still at each."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.simulation.capture import Capture
from rigcal.simulation.recording_bags import Message, camera_info_message, image_message, velodyne_message, write_bag
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.scene import Scene

_START = 1_700_000_000.0
_HOLD = 0.8
_SPEED = 0.7
_SHORTEST_MOVE = 0.8
_FRAME_PERIOD = 0.1
_FRAME_PHASE = 0.037
_BEAM_SPREAD = 1.5e-3


class _Walk:
    """Visits the nearest pose next, and starts and stops gently."""

    def __init__(self, poses: list[Transform], hold: float) -> None:
        route = [poses.pop(0)]
        while poses:
            route.append(poses.pop(int(np.argmin([route[-1].difference(pose)[1] for pose in poses]))))
        self._places = np.repeat([pose.translation for pose in route], 2, axis=0)
        lengths = np.linalg.norm(np.diff(self._places, axis=0), axis=1)
        durations = np.where(lengths > 0, np.maximum(lengths / _SPEED, _SHORTEST_MOVE), hold)
        self._times = np.concatenate([[0], np.cumsum(durations)])
        rotations = Rotation.from_matrix(np.repeat([pose.rotation for pose in route], 2, axis=0))
        self._turning = Slerp(np.arange(len(self._times)), rotations)
        self.duration = float(self._times[-1])

    def at(self, utc: Floats) -> tuple[Floats, Floats]:
        knots = np.arange(len(self._times))
        share, whole = np.modf(np.interp(utc - _START, self._times, knots))
        progress = whole + (1 - np.cos(np.pi * share)) / 2
        places = np.column_stack([np.interp(progress, knots, axis) for axis in self._places.T])
        return self._turning(progress).as_matrix(), places


def write_walk(path: Path, capture: Capture, *, time_offset: float = 0, hold: float = _HOLD) -> None:
    """The capture's poses, as its 'camera' and a VLP-16 in place of its 'lidar' would record them.

    Each frame is taken ``time_offset`` after its stamp.
    """
    walk = _Walk([view.world_from_board for view in capture.views], hold + 1e-6)
    rng = np.random.default_rng(capture.seed)
    messages = [*_frames(capture, walk, time_offset, rng), *_revolutions(capture, walk, rng)]
    write_bag(path, sorted(messages, key=lambda message: message.time))


def _frames(capture: Capture, walk: _Walk, time_offset: float, rng: np.random.Generator) -> Iterator[Message]:
    camera = capture.rig.cameras["camera"]
    lens, renderer = camera.lens.intrinsics, Renderer(camera, capture.rig.mounts["camera"], capture.scene)
    matrix = np.array([[lens["fx"], 0, lens["cx"]], [0, lens["fy"], lens["cy"]], [0, 0, 1]])
    yield camera_info_message("/camera/camera_info", _START, camera.lens.image_size, matrix, lens["distortion"])
    times = _START + np.arange(_FRAME_PHASE, walk.duration, _FRAME_PERIOD)
    for time, rotation, place in zip(times, *walk.at(times), strict=True):
        picture = renderer.picture(rng, [capture.boards[0].shape(Transform.from_parts(rotation, place))])
        yield image_message("/camera/image_raw", time - time_offset, cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY))


def _revolutions(capture: Capture, walk: _Walk, rng: np.random.Generator) -> Iterator[Message]:
    lidar, mount = capture.rig.lidars["lidar"], capture.rig.mounts["lidar"]
    board = Scene([capture.boards[0].shape(Transform())])

    def ranges(origins: Floats, directions: Floats, utc: Floats) -> Floats:
        origins, directions = mount.apply(origins), directions @ mount.rotation.T
        distances = capture.scene.cast(origins, directions, _BEAM_SPREAD).distances
        # Each ray meets the board where that is as the ray is fired.
        towards = walk.at(utc[:1])[1][0] - mount.translation
        near = np.flatnonzero(directions @ towards > 0.85 * np.linalg.norm(towards))
        if len(near):
            rotations, places = walk.at(utc[near])
            starts, ways = (
                np.einsum("nij,ni->nj", rotations, vectors) for vectors in (origins[near] - places, directions[near])
            )
            distances[near] = np.minimum(distances[near], board.cast(starts, ways, _BEAM_SPREAD).distances)
        return distances + lidar.range_offset + rng.normal(0, lidar.noise, len(distances))

    for revolution in SimulatedVelodyne(epoch=_START).turns(_START, walk.duration, ranges):
        yield velodyne_message("/velodyne_packets", revolution, HostClock(), rng)
