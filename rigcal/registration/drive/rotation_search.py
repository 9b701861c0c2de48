"""A camera's rotation where there is no motion to go by: the patches' scores, summed over a grid of rotations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from rigcal.geometry.transform import Transform, skew
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.patch_factor import SCORERS
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.sensor_state import SensorState

# The grid's step is also the size of a pixel in the shrunk images. The grid reaches so many steps about each axis.
SEARCH_STEP = np.radians(0.2)
_STEPS = 18
# Roll moves pixels less than pan and tilt do, so it is sampled more sparsely.
_ROLL_STRIDE = 2
# A patch adds to a rotation only what its score has above this, so that many vague ones do not outvote the clear.
# A sparse LiDAR has only vague ones.
_SCORE_FLOOR = 2.0
# In standard deviations of the whole grid.
MIN_PEAK_HEIGHT = 3.0


def search_rotations(
    seen: CameraObservations, matchers: Sequence[ViewMatcher], start: SensorState, count: int
) -> list[SensorState]:
    """The best peaks within 3.6 degrees."""
    side, rolls = 2 * _STEPS + 1, SEARCH_STEP * np.arange(-_STEPS, _STEPS + 1, _ROLL_STRIDE)
    angles = SEARCH_STEP * np.arange(-_STEPS, _STEPS + 1)
    grid = np.array(list(product(angles, angles, rolls)), np.float32)
    totals = np.zeros(len(grid))
    zoom = min(1, 1 / (SEARCH_STEP * seen.focal))
    radius = _STEPS + 4
    for matcher, scorer in product(matchers, SCORERS.values()):
        if scored := scorer(matcher, start, zoom, radius):
            points = matcher.in_camera(scored.anchors, start)
            # Turning the camera by w moves a point by p x w.
            flows = start.optics.linearize(points, parameters=False).d_points @ skew(points) / scored.pixel_size
            votes = scored.scores if seen.is_sparse else np.logaddexp(0, scored.scores - _SCORE_FLOOR)
            votes = np.pad(votes - votes.mean(axis=(1, 2), keepdims=True), ((0, 0), (1, 1), (1, 1)))
            for vote, flow in zip(votes, flows.astype(np.float32), strict=True):
                columns, rows = np.clip(flow @ grid.T + (radius + 1.5), 0, 2 * radius + 2).astype(np.int32)
                totals += vote.take(rows * len(vote) + columns)
    if not totals.std() > 0:
        return []
    heights = (totals - totals.mean()) / totals.std()
    peaks = np.flatnonzero(ndimage.maximum_filter(heights.reshape(side, side, -1), 7).ravel() == heights)
    best = [peak for peak in peaks[np.argsort(-heights[peaks])[:count]] if heights[peak] > MIN_PEAK_HEIGHT]
    return [replace(start, pose=start.pose @ Transform.from_rotation_vector(grid[peak])) for peak in best]
