"""Board poses in front of a camera, and how they are shown to the person who holds the board."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, unit
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import make_camera
from rigcal.targets.board import Board

_CLOCKWISE = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) / 2
# The pattern keeps this share of the image's shorter side clear of its edges, as nobody hits an outline exactly.
_MARGIN = 0.02
_STEPS_TO_THE_CENTRE = 24
# Poses nearer than this in metres and in radians are one.
_SAME_PLACE = 0.2
_SAME_ANGLE = np.radians(20)
# Nobody stands nearer to a car than this, in metres.
MIN_DISTANCE = 0.8
# The shares of the image's width that the board spans, and its tilts and rolls.
_FILLS = (0.13, 0.65)
_TILTS = np.radians([15, 45])
_ROLLS = np.radians([0, 50])
# Scan lines that run along a board's edges do not find them.
MIN_ROLL_FOR_EDGES = np.radians(25)
# The poses before there is a solution: place in the image, fill, the direction of the tilt in quarter turns, and roll.
_OPENING = (
    ((0.5, 0.5), 0.3, 0, 35),
    ((0.0, 0.5), 0.3, 3, -35),
    ((1.0, 0.5), 0.3, 1, 35),
    ((0.3, 0.6), 0.22, 2, -40),
    ((0.7, 0.4), 0.22, 3.5, -30),
    ((0.5, 0.5), 0.26, 1.5, 40),
    ((0.2, 0.4), 0.26, 0.5, 30),
    ((0.8, 0.6), 0.26, 2.5, -35),
)
_OPENING_TILT = np.radians(35)
# As a share of the image's width.
_USUAL_FOCAL_LENGTH = 0.8


@dataclass(frozen=True, eq=False)
class AdvisedPose:
    """``outline`` is the board's four corners in the image of ``camera``, clockwise from its top left.

    The edge from corner ``nearer_edge`` to the next is the one to bring towards the camera. ``gain`` is the share of
    the uncertainty that the view would remove.
    """

    camera: str
    outline: Floats
    nearer_edge: int
    camera_from_board: Transform
    gain: float = 0.0

    @classmethod
    def of(cls, name: str, camera: Camera, board: Board, camera_from_board: Transform, gain: float = 0) -> AdvisedPose:
        corners = camera_from_board.apply(board_outline(board))
        towards_edges = unit(corners + np.roll(corners, -1, axis=0) - 2 * camera_from_board.translation)
        nearer_edge = int(np.argmin(towards_edges @ camera_from_board.translation))
        return cls(name, camera.project_unchecked(corners), nearer_edge, camera_from_board, gain)


def are_alike(first: Transform, second: Transform) -> bool:
    is_near = np.linalg.norm(first.translation - second.translation) < _SAME_PLACE
    return bool(is_near and first.rotation[:, 2] @ second.rotation[:, 2] > np.cos(_SAME_ANGLE))


def board_outline(board: Board) -> Floats:
    return _CLOCKWISE * (*(board.size or board.pattern_size), 0)


def shows_pattern(camera: Camera, board: Board, camera_from_board: Transform) -> bool:
    return bool(_are_in_view(camera, camera_from_board.apply(_CLOCKWISE * (*board.pattern_size, 0))))


def _are_in_view(camera: Camera, corners: Floats) -> Bools:
    pixels, margin = camera.project(corners), _MARGIN * min(camera.image_size)
    return np.asarray(((pixels > margin) & (pixels < np.subtract(camera.image_size, margin))).all(axis=(-2, -1)))


def opening_pose(name: str, image_size: tuple[int, int], lens: Camera | None, board: Board, number: int) -> AdvisedPose:
    """One of a round of poses that lead to a first solution. With no ``lens``, a usual one stands in."""
    width, height = image_size
    focal = _USUAL_FOCAL_LENGTH * width
    camera = lens or make_camera("standard", image_size, focal, focal, width / 2, height / 2, [])
    place, fill, quarters, roll = _OPENING[number % len(_OPENING)]
    orientation = _orientation(_OPENING_TILT, quarters * np.pi / 2, np.radians(roll))
    distance = _distance(camera, board, fill)
    pose = _in_image(camera, board, np.array(place), distance, orientation)
    return AdvisedPose.of(name, camera, board, pose or Transform.from_parts(orientation, (0, 0, distance)))


def random_poses(
    camera: Camera, board: Board, count: int, rng: np.random.Generator
) -> Iterator[tuple[Transform, float]]:
    """camera_from_board with the whole pattern in view, and the size of its roll. Many hug the image's edges."""
    for _ in range(count):
        fill = float(np.exp(rng.uniform(*np.log(_FILLS))))
        roll = rng.uniform(*_ROLLS)
        orientation = _orientation(rng.uniform(*_TILTS), rng.uniform(0, 2 * np.pi), roll * rng.choice((-1, 1)))
        place = rng.beta(0.5, 0.5, 2)
        if pose := _in_image(camera, board, place, _distance(camera, board, fill), orientation):
            yield pose, roll


def _distance(camera: Camera, board: Board, fill: float) -> float:
    return max(max(board.size or board.pattern_size) * camera.fx / (fill * camera.image_size[0]), MIN_DISTANCE)


def _orientation(tilt: float, direction: float, roll: float) -> Floats:
    tilted = Transform.from_rotation_vector(tilt * np.array([np.cos(direction), np.sin(direction), 0]))
    return (tilted @ Transform.from_rpy((0, 0, roll))).rotation


def _in_image(camera: Camera, board: Board, place: Floats, distance: float, orientation: Floats) -> Transform | None:
    """The board at ``place``, in shares of the image's sides, moved towards the centre until its pattern is in view."""
    shares = np.linspace(place, (0.5, 0.5), _STEPS_TO_THE_CENTRE)
    rays = camera.unproject(shares * camera.image_size)
    rays = rays[np.isfinite(rays).all(axis=1)]
    across = unit(np.cross((0, 1, 0), rays))
    rotations = np.stack([across, np.cross(rays, across), rays], axis=-1) @ orientation
    corners = distance * rays[:, None] + (_CLOCKWISE * (*board.pattern_size, 0)) @ rotations.transpose(0, 2, 1)
    fitting = np.flatnonzero(_are_in_view(camera, corners))
    return Transform.from_parts(rotations[fitting[0]], distance * rays[fitting[0]]) if len(fitting) else None
