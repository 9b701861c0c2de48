"""The real recordings' boards, and where they are in each scan by means that share nothing with the search."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import yaml
from scipy.spatial.distance import pdist

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.targets.board import Board
from rigcal.targets.in_scans.holes import measured_holes
from rigcal.targets.observations import BoardInScan
from rigcal.workflows.read_scans import read_scans


def _four_holes(across: float, down: float, radius: float) -> Floats:
    return np.array([(x * across / 2, y * down / 2, radius) for x in (-1, 1) for y in (-1, 1)])


_NO_POINTS = np.zeros((0, 3))
BOARDS = {
    "acfr-vlp16": Board("chessboard", _NO_POINTS, (0.76, 0.57), (0.85, 0.61)),
    "stereo-vlp32": Board("chessboard", _NO_POINTS, (0.615, 0.4305)),
    "garage-vlp16": Board("chessboard", _NO_POINTS, (1.05, 0.9)),
    "holes-mid360": Board("holes", _NO_POINTS, (1.3, 0.9), (1.4, 1.0), _four_holes(0.5, 0.4, 0.12)),
    "holes-64-beams": Board("holes", _NO_POINTS, (1.2, 1.2), (1.2, 1.2), _four_holes(0.6, 0.6, 0.11)),
}


def read_scan(path: Path) -> Scan:
    return next(iter(read_scans(path)))


def recorded_views(folder: Path, every: int = 1) -> Iterator[tuple[Scan, Floats]]:
    """Each scan whose image shows the board, and the board's centre by OpenCV and the reference's rough transform."""
    reference = yaml.safe_load((folder / "reference.yaml").read_text())
    counts, (fx, fy, cx, cy) = tuple(reference["inner_corners"]), reference["fx_fy_cx_cy"]
    grid = np.array([(x, y, 0.0) for y in range(counts[1]) for x in range(counts[0])]) * reference["square"]
    lens = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.array(reference["distortion"])
    undistort = (cv2.fisheye if reference.get("fisheye") else cv2).undistortPoints
    for image, scan in reference["views"][::every]:
        grey = cv2.imread(str(folder / image), cv2.IMREAD_GRAYSCALE)
        found, corners = cv2.findChessboardCornersSB(grey, counts, cv2.CALIB_CB_NORMALIZE_IMAGE)
        if not found:
            found, corners = cv2.findChessboardCorners(grey, counts)
        if found:
            rays = undistort(corners.reshape(-1, 1, 2).astype(float), *lens)
            centre = cv2.solvePnP(grid - grid.mean(axis=0), rays, np.eye(3), None)[2].ravel()
            yield read_scan(folder / scan), Transform(reference["rough"]).inverse().apply(centre)


def rank_of_board(candidates: list[BoardInScan], centre: Floats) -> int | None:
    distances = [np.linalg.norm(found.lidar_from_outline.translation - centre) for found in candidates]
    return next((rank for rank, distance in enumerate(distances) if distance < 0.2), None)


def hole_spacing_error(found: BoardInScan, board: Board) -> float:
    """The worst error in the distances between free circles; infinite if a hole is missing."""
    numbers, centres, _ = measured_holes(found)
    if len(numbers) < len(board.holes):
        return np.inf
    return float(np.abs(pdist(centres) - pdist(board.holes[:, :2])).max())
