"""The board in one camera's live images: where it is, and since when it has stood still."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, rms
from rigcal.registration.guidance.poses import board_outline
from rigcal.registration.pnp import fixes_a_pose
from rigcal.targets.board import Board
from rigcal.targets.in_images.sampling import one_channel
from rigcal.targets.observations import BoardInImage
from rigcal.targets.still_poses import STILL_METRES, STILL_PIXELS, labelled_like
from rigcal.workflows.detection.detector import Detector

_FRAMES_KEPT = 60
# A smaller diagonal than this, in pixels, leaves the corners too rough.
MIN_DIAGONAL = 80
# The shares of its points that a board which hangs over the image's edge must show. A coded one is made for that.
MIN_SHOWN = 0.75
MIN_SHOWN_CODED = 0.3
# A board that vanished this near the image's edge, as a share of its size, counts as cut off for so many seconds.
_NEAR_EDGE = 0.15
_CUT_OFF_FOR = 2.0
MIN_COMMON_CORNERS = 4


@dataclass(frozen=True, eq=False)
class Sighting:
    """``homography`` takes places on the board to pixels. It leaves out the lens's distortion."""

    index: int
    board: Board
    corners: BoardInImage
    homography: Floats

    def pixels_of(self, places: Floats) -> Floats:
        mapped = np.column_stack([places[:, :2], np.ones(len(places))]) @ self.homography.T
        return mapped[:, :2] / mapped[:, 2:]

    @property
    def outline(self) -> Floats:
        return self.pixels_of(board_outline(self.board))

    @property
    def diagonal(self) -> float:
        return float(np.linalg.norm(self.outline[:2] - self.outline[2:], axis=1).max())

    def displacement(self, other: Sighting, noise: float = 0) -> float:
        """About how far apart the two are, in metres on the board. Under ``noise`` pixels is nothing."""
        if other.index != self.index:
            return np.inf
        alike = labelled_like(self.board, other.corners, self.corners)
        _, ours, theirs = np.intersect1d(self.corners.ids, alike.ids, return_indices=True)
        if len(ours) < MIN_COMMON_CORNERS:
            return np.inf
        pixels = rms(np.linalg.norm(self.corners.pixels[ours] - alike.pixels[theirs], axis=1))
        return pixels * 2 * float(np.linalg.norm(board_outline(self.board)[0])) / self.diagonal * (pixels > noise)


def sight_board(detector: Detector, image: Image) -> Sighting | None:
    """Of several boards in view, the first."""
    for index, corners in detector.in_image(one_channel(image)).items():
        board = detector.boards[index]
        if fixes_a_pose(board, corners):
            homography = cv2.findHomography(board.points[corners.ids, :2], corners.pixels)[0]
            if homography is not None:
                return Sighting(index, board, corners, homography.astype(float))
    return None


class CameraWatch:
    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self.image: Image | None = None
        self.time = -np.inf
        self.sighting: Sighting | None = None
        # The frames in which the board stood where it stands now.
        self._still: deque[tuple[float, Sighting]] = deque(maxlen=_FRAMES_KEPT)
        self._at_edge = -np.inf

    def see(self, time: float, image: Image) -> None:
        self.image, self.time = image, time
        self.sighting = sighting = sight_board(self._detector, image)
        if sighting is None:
            self._still.clear()
            return
        while self._still and sighting.displacement(self._still[0][1], STILL_PIXELS) > STILL_METRES:
            self._still.popleft()
        self._still.append((time, sighting))
        self._at_edge = time if self._gap_to_edge(sighting) < _NEAR_EDGE * sighting.diagonal else -np.inf

    def lose(self) -> None:
        self.image = self.sighting = None
        self._still.clear()

    @property
    def size(self) -> tuple[int, int]:
        assert self.image is not None
        return self.image.shape[1], self.image.shape[0]

    @property
    def still_since(self) -> float:
        return self._still[0][0] if self._still else np.inf

    @property
    def is_cut_off(self) -> bool:
        if self.image is None:
            return False
        if self.sighting is None:
            return self.time - self._at_edge < _CUT_OFF_FOR
        board = self.sighting.board
        shown = len(self.sighting.corners.ids) / len(board.points)
        return self._gap_to_edge(self.sighting) < 0 and shown < (MIN_SHOWN if board.symmetries else MIN_SHOWN_CODED)

    @property
    def is_too_far(self) -> bool:
        return self.sighting is not None and self.sighting.diagonal < MIN_DIAGONAL

    def _gap_to_edge(self, sighting: Sighting) -> float:
        return float(np.minimum(sighting.outline, self.size - sighting.outline).min())
