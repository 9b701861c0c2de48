"""Following matched points from one frame to the next."""

from dataclasses import replace

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.features.matches import Matches

_WINDOW = (11, 11)
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)
_ROUND_TRIP_PX = 0.7
_SAME_POINT_PX = 3


def follow(matches: Matches, image: Image, following_image: Image) -> Matches:
    """The matches with their places in the first camera's following image, where the way back leads home."""
    if not len(matches):
        return matches
    starts = matches.first.astype(np.float32)
    ends = _flow(image, following_image, starts)
    strayed = np.linalg.norm(_flow(following_image, image, np.nan_to_num(ends)) - starts, axis=1)
    return replace(matches, following=np.where((strayed < _ROUND_TRIP_PX)[:, None], ends.astype(float), np.nan))


def inherited_ages(earlier: Matches, pixels: Floats) -> Ints:
    """Points are found anew in each frame, so they cannot drift. One that lies where a track arrived carries it on."""
    from scipy.spatial import KDTree

    arrived = earlier.select(np.isfinite(earlier.following[:, 0]))
    nearest = KDTree(arrived.following).query(pixels, distance_upper_bound=_SAME_POINT_PX)[1]
    return np.append(arrived.ages + 1, 0)[nearest]


def _flow(start_image: Image, end_image: Image, starts: Floats) -> Floats:
    levels = max(2, round(np.log2(max(start_image.shape) / 80)))
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        start_image, end_image, starts, starts.copy(), winSize=_WINDOW, maxLevel=levels, criteria=_STOP
    )
    return np.where(found.reshape(-1, 1) > 0, ends, np.nan)
