"""Coded markers: decoding them, and keeping those that lie as they do on a given board."""

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.targets.patterns import marker_dictionary

_SMALLEST_PERIMETER_PX = 32
_LARGEST_SIDE_PX = 2600


@dataclass(frozen=True, eq=False)
class Markers:
    """``corners`` is (N, 4, 2), clockwise from each marker's own top left, and good to a pixel or two."""

    ids: Ints
    corners: Floats

    def only(self, chosen: np.ndarray) -> "Markers":
        return Markers(self.ids[chosen], self.corners[chosen])


def decode_markers(grey8: Image, dictionary: str, border_bits: int = 1, inverted: bool = False) -> Markers:
    # The detector's thresholds are made for a few megapixels, and edges blurred over a few pixels.
    shrink = min(-(-max(grey8.shape) // _LARGEST_SIDE_PX), min(grey8.shape))
    if shrink > 1:
        grey8 = cv2.resize(grey8, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    settings = cv2.aruco.DetectorParameters()
    settings.markerBorderBits = border_bits
    settings.minMarkerPerimeterRate = _SMALLEST_PERIMETER_PX / max(grey8.shape)
    detector = cv2.aruco.ArucoDetector(marker_dictionary(dictionary), settings)
    corners, ids, _ = detector.detectMarkers(255 - grey8 if inverted else grey8)
    if ids is None:
        return Markers(np.zeros(0, int), np.zeros((0, 4, 2)))
    return Markers(np.ravel(ids), (np.reshape(np.array(corners, float), (-1, 4, 2)) + 0.5) * shrink - 0.5)


def on_board(markers: Markers, layout: Mapping[int, Floats], within: float = np.inf) -> Markers:
    """The markers that most of their neighbours, those ``within`` so far on the board, expect where they are.

    That leaves out misread markers and those of other boards, and all of them if the layout is the wrong one.
    """
    markers = markers.only(np.isin(markers.ids, list(layout)))
    if len(markers.ids) < 2:
        return markers.only(np.full(len(markers.ids), len(layout) == 1))
    squares = np.array([layout[marker] for marker in markers.ids.tolist()])
    xy, pixels = squares.mean(axis=1), markers.corners.mean(axis=1)
    axes = np.linalg.pinv(squares - xy[:, None]) @ (markers.corners - pixels[:, None])
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    one, other = np.nonzero((distances > 0) & (distances < within))
    # The mean of both markers' axes is right to second order, so perspective hardly enters.
    measured = ((pixels[other] - pixels[one])[:, None] @ np.linalg.pinv((axes[one] + axes[other]) / 2))[:, 0]
    # Decoded corners lie about half a pixel inside a marker, which counts on a small one.
    side_px = np.linalg.norm(np.diff(markers.corners, axis=1), axis=2).min(axis=1)
    tolerance = (0.2 + 2 / side_px[one]) * distances[one, other]
    agrees = np.linalg.norm(measured - (xy[other] - xy[one]), axis=1) < tolerance
    votes, asked = (np.bincount(voters, minlength=len(xy)) for voters in (one[agrees], one))
    kept = np.flatnonzero((votes > 0) & (2 * votes >= asked))
    kept = kept[np.argsort(-votes[kept], kind="stable")]
    return markers.only(kept[np.unique(markers.ids[kept], return_index=True)[1]])
