"""A person who holds the board where an outline on a camera's image says, and is never quite exact."""

import cv2
import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform, retract
from rigcal.simulation.boards import SimulatedBoard
from rigcal.simulation.rigs import SimulatedRig

# One sigma, in radians and metres.
_HAND_ERROR = np.repeat([np.radians(3), 0.025], 3)
# In metres: the board's lowest corner clears the floor, and its centre is no higher than arms reach.
_FLOOR_GAP = 0.05
_HIGHEST_CENTRE = 2.15
_CORRECTIONS = 20


def step_into(
    rig: SimulatedRig, camera: str, board: SimulatedBoard, outline: Floats, rng: np.random.Generator
) -> Transform | None:
    """A world_from_board with the whole pattern in the image. None if the outline is out of reach."""
    seeing, mount = rig.cameras[camera], rig.mounts[camera]
    rays = seeing.rays(outline)[1]
    if not (rays[:, 2] > 0).all():
        return None
    corners = board.outline - (*board.outline_centre, 0)
    _, rotation, translation = cv2.solvePnP(
        corners, rays[:, :2] / rays[:, 2:], np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
    )
    aimed = mount @ Transform.from_rotation_vector(rotation.ravel(), translation.ravel())
    for _ in range(_CORRECTIONS):
        pose = retract(aimed, _HAND_ERROR * rng.standard_normal(6))
        is_reached = pose.apply(board.outline)[:, 2].min() > _FLOOR_GAP and pose.translation[2] < _HIGHEST_CENTRE
        if is_reached and seeing.covers((mount.inverse() @ pose).apply(board.points)).all():
            return pose
    return None
