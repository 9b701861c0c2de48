"""Where to hold the board next: the poses that would lower the projection uncertainty most."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from rigcal.arrays import Floats, golden_sequence, unit
from rigcal.geometry.transform import Transform, pose_jacobian
from rigcal.models.optics.camera import pixel_grid
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.uncertainty import dense_jacobian, projection_jacobian

_TILT_DEG = 35
# The turn, about x and y, that brings each edge towards the camera.
_NEARER_EDGES = {"left": (0, -1), "right": (0, 1), "top": (1, 0), "bottom": (-1, 0)}
_PLACES = [
    ["top left", "top", "top right"],
    ["left", "centre", "right"],
    ["bottom left", "bottom", "bottom right"],
]
MAX_CORNERS = 48


@dataclass(frozen=True, eq=False)
class NextPose:
    """``outline`` is the board's four corners in pixels. ``gain`` is the share of the uncertainty that it removes."""

    place: str
    distance: float
    nearer_edge: str
    outline: Floats
    gain: float = 0

    def __str__(self) -> str:
        return (
            f"at the {self.place} of the image, {self.distance:.2g} m away, "
            f"tilted by {_TILT_DEG} deg with its {self.nearer_edge} edge nearer"
        )


def next_poses(adjustment: Adjustment, covariance: Floats, count: int = 3) -> list[NextPose]:
    """Each is the best once those before it are taken."""
    camera = adjustment.camera
    targets = projection_jacobian(camera, pixel_grid(camera.image_size, 12).reshape(-1, 2), adjustment.term.pixels)
    targets = targets[np.isfinite(targets[:, 0])]
    candidates = list(_candidates(adjustment))
    chosen: list[NextPose] = []
    while candidates and len(targets) and len(chosen) < count:
        spread = targets @ covariance
        gains = [np.sum((spread[:, at] @ _whitened(d, covariance[np.ix_(at, at)]).T) ** 2) for _, at, d in candidates]
        pose, columns, jacobian = candidates[int(np.argmax(gains))]
        gain = 1 - np.sqrt(max(1 - max(gains) / np.vdot(spread, targets), 0))
        chosen.append(NextPose(pose.place, pose.distance, pose.nearer_edge, pose.outline, float(gain)))
        learnt = _whitened(jacobian, covariance[np.ix_(columns, columns)]) @ covariance[columns]
        covariance = covariance - learnt.T @ learnt
        candidates = [candidate for candidate in candidates if candidate[0].place != pose.place]
    return chosen


def _whitened(jacobian: Floats, covariance: Floats) -> Floats:
    """Divided by the spread of what the view would measure, as in a Kalman update."""
    values, vectors = np.linalg.eigh(jacobian @ covariance @ jacobian.T)
    return (vectors / np.sqrt(1 + np.maximum(values, 0))).T @ jacobian


def _candidates(adjustment: Adjustment) -> Iterator[tuple[NextPose, np.ndarray, Floats]]:
    """Each pose, the parameters that it tells of, and its Jacobian by those with the pose's own freedom taken out."""
    camera = adjustment.camera
    board = adjustment.boards[int(np.bincount([seen.board for seen in adjustment.seen]).argmax())]
    corners = board.points[np.argsort(golden_sequence(len(board.points)))[:MAX_CORNERS]]
    noise = adjustment.noise() * np.sqrt(len(corners) / len(board.points))
    outline = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * np.abs(board.points).max(axis=0)
    # Near enough to fill a third of the image's width.
    distance = float(np.ptp(outline[:, 0]) * camera.fx * 3 / camera.image_size[0])
    for row, column, (edge, axis) in product(range(3), range(3), _NEARER_EDGES.items()):
        ray = camera.unproject((0.17 + 0.33 * np.array([column, row])) * camera.image_size)
        if not np.isfinite(ray).all():
            continue
        across = unit(np.cross((0, 1, 0), ray))
        facing = Transform.from_parts(np.column_stack([across, np.cross(ray, across), ray]), distance * ray)
        camera_from_board = facing @ Transform.from_rotation_vector(np.radians(_TILT_DEG) * np.array([*axis, 0]))
        points = camera_from_board.apply(corners)
        points = points[camera.contains(camera.project(points))]
        if len(points) < max(len(corners) / 2, 4):
            continue
        _, d_points, d_parameters = camera.linearize(points)
        pose_moves = np.linalg.qr(pose_jacobian(d_points, points).reshape(-1, 6))[0]
        jacobian = dense_jacobian(d_parameters) / noise
        columns = np.flatnonzero(jacobian.any(axis=0))
        jacobian = jacobian[:, columns] - pose_moves @ (pose_moves.T @ jacobian[:, columns])
        pose = NextPose(_PLACES[row][column], distance, edge, camera.project(camera_from_board.apply(outline)))
        # Its triangular factor says as much in fewer rows.
        yield pose, columns, np.linalg.qr(jacobian).R
