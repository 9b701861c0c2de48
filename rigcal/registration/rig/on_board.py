"""Where a LiDAR's returns lie on the board that a camera sees."""

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform


def places_on_board(rays: Floats, board_from_lidar: Transform) -> Floats:
    """(N, 2): where rays from the LiDAR meet the board's plane. Their ranges play no part, nor does their noise."""
    directions, origin = rays @ board_from_lidar.rotation.T, board_from_lidar.translation
    return (origin - directions * (origin[2] / directions[:, 2:]))[:, :2]
