"""What a LiDAR covers, and where a person can hold the board."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, unit
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform
from rigcal.registration.lidar.ground import find_ground
from rigcal.registration.rig.model import SIZE, RigModel
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInScan

_SECTORS = 72
# Returns further apart in elevation than this are on different scan lines, of so many returns at least.
_LINE_GAP = np.radians(0.06)
MIN_RETURNS_ON_LINE = 3
# In metres: the heights of a board's centre in a person's hands, its gap to the floor, and the room that they need.
_HELD_HEIGHTS = (0.5, 2.0)
_USUAL_HEIGHT = 1.3
_FLOOR_GAP = 0.1
_ROOM_BEHIND = 0.3
_POINTS_A_SCAN = 20_000
# A return stands for the directions within this angle of it.
_NEIGHBOURHOOD = np.radians(2.5)


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """In a LiDAR's frame: the elevations and the sectors of azimuth from which it had returns."""

    elevations: tuple[float, float]
    sectors: Bools

    @classmethod
    def of(cls, points: Floats) -> FieldOfView:
        elevations = _elevations(points)
        sectors = np.bincount(_sectors(points), minlength=_SECTORS) > 0
        return cls((float(elevations.min()), float(elevations.max())), sectors)

    def covers(self, points: Floats) -> bool:
        elevations, (lowest, highest) = _elevations(points), self.elevations
        return bool(((elevations > lowest) & (elevations < highest) & self.sectors[_sectors(points)]).all())


def outer_size(model: RigModel, board: Board) -> tuple[float, float]:
    """As it was given, or else as the scans show it."""
    if board.size or ("outline", board.name) not in model.vectors:
        return board.size or board.pattern_size
    width, height = model.vectors["outline", board.name][SIZE].tolist()
    return width, height


def count_lines(found: BoardInScan) -> int | None:
    """The scan lines that cross a board. None for a LiDAR that scans in no lines."""
    if not found.spin_axis.any():
        return None
    elevations = np.sort(np.arcsin((unit(found.points) @ found.spin_axis).clip(-1, 1)))
    ends = np.flatnonzero(np.diff(elevations, append=np.inf) > _LINE_GAP)
    return int(np.count_nonzero(np.diff(ends, prepend=-1) >= MIN_RETURNS_ON_LINE))


class Surroundings:
    """``clouds`` holds some scans of each LiDAR, with the board in different places."""

    def __init__(self, model: RigModel, views: Sequence[LinkedView], clouds: Mapping[str, Sequence[Floats]]) -> None:
        thinned = {
            name: [points[scattered_picks(len(points), _POINTS_A_SCAN)] for points in scans]
            for name, scans in clouds.items()
            if scans
        }
        self.fields = {name: FieldOfView.of(np.vstack(scans)) for name, scans in thinned.items()}
        self._lidar_from_root = {name: model.poses[name].inverse() for name in thinned}
        self._returns = {
            name: [(KDTree(unit(points)), np.append(np.linalg.norm(points, axis=1), np.inf)) for points in scans]
            for name, scans in thinned.items()
        }
        self._up, self._root_height = _floor(model, views, thinned)

    def is_within_reach(self, corners: Floats) -> bool:
        """For a board's corners in the root's frame."""
        heights = corners @ self._up + self._root_height
        if not (_HELD_HEIGHTS[0] < heights.mean() < _HELD_HEIGHTS[1] and heights.min() > _FLOOR_GAP):
            return False
        points = np.vstack([corners, corners.mean(axis=0)])
        return all(self._is_clear(name, points) for name in self.lidars_covering(corners.mean(axis=0, keepdims=True)))

    def lidars_covering(self, points: Floats) -> list[str]:
        return [name for name, field in self.fields.items() if field.covers(self._lidar_from_root[name].apply(points))]

    def _is_clear(self, lidar: str, points: Floats) -> bool:
        """Whether some scan looked past each point. What blocks only a few scans is the person with the board."""
        points = self._lidar_from_root[lidar].apply(points)
        seen = [
            ranges[tree.query(unit(points), distance_upper_bound=_NEIGHBOURHOOD)[1]]
            for tree, ranges in self._returns[lidar]
        ]
        return bool((np.max(seen, axis=0) > np.linalg.norm(points, axis=1) + _ROOM_BEHIND).all())


def _floor(model: RigModel, views: Sequence[LinkedView], clouds: Mapping[str, list[Floats]]) -> tuple[Floats, float]:
    """Up in the root's frame, and its origin's height. Without a ground, the boards so far were at the usual height."""
    up = -unit(np.mean([model.poses[name].rotation[:, 1] for name in model.cameras], axis=0) + 1e-9)
    for name, scans in clouds.items():
        pose: Transform = model.poses[name]
        if ground := find_ground(name, scans[:1], up @ pose.rotation)[0]:
            true_up = pose.rotation @ ground.up
            return true_up, float(ground.height - true_up @ pose.translation)
    return up, _USUAL_HEIGHT - float(np.median([view.root_from_board.translation @ up for view in views]))


def _elevations(points: Floats) -> Floats:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def _sectors(points: Floats) -> np.ndarray:
    return np.floor(np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
