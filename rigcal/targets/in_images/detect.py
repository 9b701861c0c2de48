"""Finding a board in an image."""

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.config.targets import ChessboardSpec, TargetSpec
from rigcal.targets.observations import BoardInImage


def find_board_in_image(image: Image, spec: TargetSpec) -> BoardInImage | None:
    if not isinstance(spec, ChessboardSpec):
        return None
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
    found, corners = cv2.findChessboardCorners(grey, spec.inner_corners)
    if not found:
        return None
    grid = cv2.cornerSubPix(grey, corners, (4, 4), (-1, -1), (3, 30, 0.01)).reshape(*spec.inner_corners[::-1], 2)
    if np.linalg.det([grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]]) < 0:
        grid = grid[::-1]
    return BoardInImage(np.arange(grid.size // 2), grid.reshape(-1, 2).astype(float))


def find_boards_in_image(image: Image, specs: list[TargetSpec]) -> dict[int, BoardInImage]:
    return {index: seen for index, spec in enumerate(specs) if (seen := find_board_in_image(image, spec))}
