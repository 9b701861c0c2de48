"""Pyramidal Lucas-Kanade optical flow (Lucas and Kanade, IJCAI 1981), for every tracker and matcher."""

import cv2
import numpy as np

from rigcal.arrays import Floats, Image

WINDOW_PX = 11
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.02)


def track(start_image: Image, end_image: Image, starts: Floats, guesses: Floats, levels: int) -> Floats:
    """Where the window about each start lies in the other image, sought from its guess. NaN if it is lost."""
    if not len(starts):
        return guesses
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        start_image,
        end_image,
        starts.astype(np.float32),
        guesses.astype(np.float32),
        winSize=(WINDOW_PX, WINDOW_PX),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(found.reshape(-1, 1) > 0, ends, np.nan)


def track_both_ways(
    start_image: Image, end_image: Image, starts: Floats, expected_flow: Floats, levels: int, max_round_trip: float
) -> Floats:
    """As ``track``, and NaN too where the way back misses the start by ``max_round_trip`` pixels."""
    ends = track(start_image, end_image, starts, starts + expected_flow, levels)
    returns = track(end_image, start_image, np.nan_to_num(ends), np.nan_to_num(ends) - expected_flow, levels)
    return np.where(np.linalg.norm(returns - starts, axis=1, keepdims=True) < max_round_trip, ends, np.nan)
