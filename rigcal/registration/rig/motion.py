"""A moving board's velocity, from the frames before and after a view."""

from collections.abc import Sequence

import numpy as np

from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.models.optics.camera import Camera
from rigcal.registration.pnp import estimate_board_poses
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage, Motion


def estimate_motion(
    name: str, camera: Camera, board: Board, frames: Sequence[tuple[float, BoardInImage]]
) -> Motion | None:
    """``frames`` are the one before, the view's own and the one after: each one's time and corners, labelled alike."""
    matrices = estimate_board_poses(camera, [(board, seen) for _, seen in frames])
    if not np.isfinite(matrices).all():
        return None
    poses = [Transform(matrix) for matrix in matrices]
    seconds = np.array([frames[0][0], frames[2][0]]) - frames[1][0]
    steps = [local_coordinates(poses[1], poses[0]), local_coordinates(poses[1], poses[2])]
    return Motion(name, *np.linalg.solve(np.column_stack([seconds, seconds**2 / 2]), steps))
