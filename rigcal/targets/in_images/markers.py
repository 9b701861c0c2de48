"""Coded markers: decoding them, and keeping those that lie as they do on a given board."""

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.targets.patterns import marker_dictionary

_SMALLEST_PERIMETER_PX = 32
_LARGEST_SIDE_PX = 2600
_SMALL_BIT_PX = 5
_SMALL_IMAGE_PIXELS = 1e6
_MARKERS_AN_INTRUDER = 25
# A neighbour may lie off its place by this share of the distance, plus what a marker's measured side is off by.
_LAYOUT_TOLERANCE = 0.2
_SIDE_ERROR_PX = 2


@dataclass(frozen=True, eq=False)
class Markers:
    """``corners`` is (N, 4, 2), clockwise from each marker's own top left, and good to a pixel or two."""

    ids: Ints
    corners: Floats

    @property
    def side_px(self) -> Floats:
        return np.linalg.norm(np.diff(self.corners, axis=1), axis=2).min(axis=1)

    def only(self, chosen: np.ndarray) -> "Markers":
        return Markers(self.ids[chosen], self.corners[chosen])


def decode_markers(grey8: Image, dictionary: str, border_bits: int = 1, inverted: bool = False) -> Markers:
    """Where the markers are small, or a small image shows none, it is read again enlarged and sharpened."""
    markers = decode_once(grey8, dictionary, border_bits, inverted)
    if len(markers.ids):
        bits = marker_dictionary(dictionary).markerSize + 2 * border_bits
        is_worth_it = np.median(markers.side_px) < _SMALL_BIT_PX * bits and max(grey8.shape) <= _LARGEST_SIDE_PX
    else:
        is_worth_it = grey8.size < _SMALL_IMAGE_PIXELS and not inverted
    if not is_worth_it:
        return markers
    sharpened = cv2.addWeighted(grey8, 2.5, cv2.GaussianBlur(grey8, (0, 0), 1.5), -1.5, 0)
    again = decode_once(sharpened, dictionary, border_bits, inverted, zoom=2)
    return again if len(again.ids) > len(markers.ids) else markers


def decode_once(grey8: Image, dictionary: str, border_bits: int, inverted: bool, zoom: float = 1) -> Markers:
    # The detector's thresholds are made for a few megapixels, and edges blurred over a few pixels.
    zoom /= min(-(-max(grey8.shape) // _LARGEST_SIDE_PX), min(grey8.shape))
    if zoom != 1:
        grey8 = cv2.resize(grey8, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC)
    settings = cv2.aruco.DetectorParameters()
    settings.markerBorderBits = border_bits
    settings.minMarkerPerimeterRate = _SMALLEST_PERIMETER_PX * max(zoom, 1) / max(grey8.shape)
    # Read only the middle of each bit, which blur reaches last.
    settings.perspectiveRemovePixelPerCell, settings.perspectiveRemoveIgnoredMarginPerCell = 8, 0.3
    detector = cv2.aruco.ArucoDetector(marker_dictionary(dictionary), settings)
    corners, ids, _ = detector.detectMarkers(255 - grey8 if inverted else grey8)
    if ids is None:
        return Markers(np.zeros(0, int), np.zeros((0, 4, 2)))
    return Markers(np.ravel(ids), (np.reshape(np.array(corners, float), (-1, 4, 2)) + 0.5) / zoom - 0.5)


def on_board(markers: Markers, layout: Mapping[int, Floats], within: float = np.inf) -> Markers:
    """The markers that most of their neighbours, those that look ``within`` so many metres, expect where they are.

    That leaves out misread markers and those of other boards, and all of them if the layout is the wrong one.
    """
    markers = markers.only(np.isin(markers.ids, list(layout)))
    if len(layout) == 1:
        # A lone marker has no neighbours to vouch for it. Of several, the largest is the nearest.
        return markers.only(np.argsort(-markers.side_px)[:1])
    if len(markers.ids) < 2:
        return markers.only(np.zeros(0, int))
    squares = np.array([layout[marker] for marker in markers.ids.tolist()])
    xy, pixels = squares.mean(axis=1), markers.corners.mean(axis=1)
    axes = np.linalg.pinv(squares - xy[:, None]) @ (markers.corners - pixels[:, None])
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    apparent = np.linalg.norm((pixels - pixels[:, None]) @ np.linalg.pinv(axes), axis=2)
    one, other = np.nonzero((distances > 0) & (apparent < within))
    # The mean of both markers' axes is right to second order, so perspective hardly enters.
    measured = ((pixels[other] - pixels[one])[:, None] @ np.linalg.pinv((axes[one] + axes[other]) / 2))[:, 0]
    # Decoded corners lie about half a pixel inside a marker, which counts on a small one.
    tolerance = (_LAYOUT_TOLERANCE + _SIDE_ERROR_PX / markers.side_px[one]) * distances[one, other]
    errors = np.linalg.norm(measured - (xy[other] - xy[one]), axis=1)
    agrees = errors < tolerance
    votes, asked = (np.bincount(voters, minlength=len(xy)) for voters in (one[agrees], one))
    kept = np.flatnonzero((votes > 0) & (2 * votes >= asked))
    # Under a wrong row length or first id, patches of markers agree among themselves, but not with the next patch.
    intruders = np.unique(other[np.isin(one, kept) & (errors > within / 2)])
    if len(intruders) > 1 + len(kept) // _MARKERS_AN_INTRUDER:
        kept = kept[:0]
    # Of two with one id, the smaller is a reflection or on a screen.
    kept = kept[np.argsort(-markers.side_px[kept], kind="stable")]
    return markers.only(kept[np.unique(markers.ids[kept], return_index=True)[1]])
