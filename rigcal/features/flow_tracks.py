"""Corners followed through a run of frames by pyramidal Lucas-Kanade optical flow."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.features.optical_flow import track_both_ways

MAX_TRACKS = 900
# Corners are sought in cells, so that a tree does not take them all from the road.
_CELLS = 150
_SPACING_PX = 7
_BORDER_PX = 6
# The least eigenvalue of the structure tensor, in OpenCV's units. Sensor noise in the dark stays below it.
MIN_CORNER_STRENGTH = 1.5e-4
# The dense flow that starts each track is found in an image of this many pixels.
_DENSE_PIXELS = 40_000
_LEVELS = 2
MAX_ROUND_TRIP_PX = 0.5
# Each pixel is taken against the mean and contrast around it, so that a change of exposure moves nothing.
_SURROUND_PX = 31
_CONTRAST_FLOOR = 6.0


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A track keeps its id from frame to frame. Ids ascend."""

    ids: Ints
    pixels: Floats
    grey: Image


class FlowTracker:
    def __init__(self, mask: Image | None = None) -> None:
        self._mask = mask
        self._previous: Image | None = None
        self._ids, self._pixels = np.zeros(0, int), np.zeros((0, 2), np.float32)
        self._previous_small: Image = np.zeros((0, 0), np.uint8)
        self._dense = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._dense.setFinestScale(0)
        self._next_id = 0

    def add(self, grey: Image, seek_corners: bool = True) -> TrackedFrame:
        image = _normalised(grey)
        scale = min(1.0, np.sqrt(_DENSE_PIXELS / grey.size))
        small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        if self._previous is not None and len(self._ids):
            flow = self._expected_flow(small, scale)
            ends = track_both_ways(self._previous, image, self._pixels, flow, _LEVELS, MAX_ROUND_TRIP_PX)
            kept = ((ends > _BORDER_PX) & (ends < np.array(grey.shape[::-1]) - _BORDER_PX)).all(axis=1)
            self._ids, self._pixels = self._ids[kept], ends[kept]
        self._previous, self._previous_small = image, small
        if seek_corners:
            self._add_corners(grey)
        return TrackedFrame(self._ids, self._pixels, grey)

    def _add_corners(self, grey: Image) -> None:
        """Shi and Tomasi's corners, the strongest of each cell first."""
        strength = cv2.cornerMinEigenVal(grey, 5)
        peaks = (strength >= cv2.dilate(strength, np.ones((_SPACING_PX,) * 2))) & (strength > MIN_CORNER_STRENGTH)
        taken = np.zeros_like(grey)
        taken[tuple(np.rint(self._pixels[:, ::-1]).astype(int).T)] = 1
        peaks &= cv2.dilate(taken, np.ones((2 * _SPACING_PX - 1,) * 2)) == 0
        if self._mask is not None:
            peaks &= self._mask > 0
        rows, columns = np.nonzero(peaks[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX])
        corners = np.column_stack([columns, rows]) + _BORDER_PX
        found = corners[np.argsort(-strength[corners[:, 1], corners[:, 0]])].astype(np.float32)
        cells = (np.vstack([self._pixels, found]) // np.sqrt(grey.size / _CELLS)).astype(int) @ (1, _CELLS)
        order = np.argsort(cells, kind="stable")
        ranks = np.empty(len(cells), int)
        ranks[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        new = found[np.argsort(ranks[len(self._ids) :], kind="stable")[: MAX_TRACKS - len(self._ids)]]
        self._ids = np.concatenate([self._ids, self._next_id + np.arange(len(new))])
        self._pixels = np.vstack([self._pixels, new])
        self._next_id += len(new)

    def _expected_flow(self, small: Image, scale: float) -> Floats:
        """By dense inverse search (Kroeger et al., ECCV 2016), which reaches across the large flow of a side camera."""
        flow = self._dense.calc(self._previous_small, small, np.zeros((*small.shape, 2), np.float32))
        columns, rows = np.minimum(self._pixels * scale, np.array(small.shape[::-1]) - 1).astype(int).T
        return flow[rows, columns] / scale


def _normalised(grey: Image) -> Image:
    detail = grey.astype(np.float32) - cv2.boxFilter(grey, cv2.CV_32F, (_SURROUND_PX,) * 2)
    contrast = cv2.blur(np.abs(detail), (_SURROUND_PX,) * 2) + _CONTRAST_FLOOR
    return np.clip(128 + 48 * detail / contrast, 0, 255).astype(np.uint8)
