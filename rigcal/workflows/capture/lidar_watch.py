"""The board in one LiDAR's live scans."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import LidarSpec
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.registration.guidance.surroundings import count_lines
from rigcal.registration.lidar.origin import find_origin
from rigcal.targets.in_scans.detect import measure_board_near
from rigcal.targets.observations import BoardInScan
from rigcal.workflows.capture.camera_watch import Sighting
from rigcal.workflows.detection.detector import Detector

# The seconds between two searches of a whole scan, each of which may take a frame's time.
_SEARCH_EVERY = 1.0
_SEARCHES_KEPT = 20
# A flat thing is furniture if it stayed within the first, in metres and radians, while the board moved by the second.
_STAYED = (0.05, np.radians(8))
_MOVED = 0.2

# lidar_from_board, and the board's outer size.
Expected = tuple[Transform, tuple[float, float]]


class LidarWatch:
    """``scan`` is as it came. ``centred`` is about the sensor, as the detectors and the solve have it."""

    def __init__(self, detector: Detector, spec: LidarSpec) -> None:
        self._detector = detector
        self._sensor_from_points = spec.origin.transform.inverse() if spec.origin else None
        self.scan: Scan | None = None
        self.centred: Scan | None = None
        self.time = -np.inf
        self.found: BoardInScan | None = None
        self.searched_at = -np.inf
        # What earlier searches found, each with the camera and its sighting at the time.
        self._searches: deque[tuple[str, Sighting, list[Transform]]] = deque(maxlen=_SEARCHES_KEPT)

    def see(self, time: float, scan: Scan) -> None:
        if self._sensor_from_points is None:
            origin = find_origin(scan.points)
            self._sensor_from_points = Transform() if origin is None else Transform.from_parts(np.eye(3), -origin)
        is_moved = self._sensor_from_points.translation.any() or self._sensor_from_points.rotation_vector.any()
        self.scan, self.time = scan, time
        self.centred = replace(scan, points=self._sensor_from_points.apply(scan.points)) if is_moved else scan

    def lose(self) -> None:
        self.scan = self.centred = self.found = None

    @property
    def lines(self) -> int | None:
        return count_lines(self.found) if self.found else None

    def find(self, camera: str, sighting: Sighting, expected: Expected | None, still_since: float | None) -> None:
        """Where a solution expects the board; failing that, all over the scan, once the board stands still."""
        if self.centred is None:
            return
        is_searched = still_since is not None and self.searched_at > still_since
        if is_searched and self.found:
            return
        board = sighting.board
        self.found = measure_board_near(self.centred, board, *expected) if expected else None
        if self.found or still_since is None or self.time <= still_since:
            return
        if not is_searched or self.time - self.searched_at > _SEARCH_EVERY:
            candidates, self.searched_at = self._detector.in_scan(self.centred, sighting.index), self.time
            self.found = next((one for one in candidates if not self._is_furniture(one, camera, sighting)), None)
            if not is_searched:
                self._searches.append((camera, sighting, [one.lidar_from_outline for one in candidates]))

    def places_on(self, sighting: Sighting) -> Floats:
        """Its returns on the board, but for a half turn, which only a solution can tell."""
        assert self.found is not None
        places = self.found.lidar_from_outline.inverse().apply(self.found.points)[:, :2]
        width, height = sighting.board.size or sighting.board.pattern_size
        is_upright = (self.found.size[0] >= self.found.size[1]) == (width >= height)
        return places if is_upright else places[:, ::-1] * (-1, 1)

    def _is_furniture(self, found: BoardInScan, camera: str, sighting: Sighting) -> bool:
        return any(
            _has_stayed(found.lidar_from_outline, pose)
            for earlier_camera, earlier, poses in self._searches
            if earlier_camera == camera and sighting.displacement(earlier) > _MOVED
            for pose in poses
        )


def _has_stayed(first: Transform, second: Transform) -> bool:
    """Each axis lies along one of the other's, as an outline is known only up to quarter turns."""
    alignment = np.abs(first.rotation.T @ second.rotation).max(axis=1).min()
    return bool(np.linalg.norm(first.translation - second.translation) < _STAYED[0] and alignment > np.cos(_STAYED[1]))
