"""Following matched points from one frame to the next."""

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.features.matches import Matches
from rigcal.features.optical_flow import track_both_ways

# The image pyramid's top is about this wide.
_COARSEST_PX = 80
MIN_LEVELS = 2
_ROUND_TRIP_PX = 0.7
_SAME_POINT_PX = 3


def follow(matches: Matches, image: Image, following_image: Image) -> Matches:
    """The matches with their places in the first camera's following image, where the way back leads home."""
    levels = max(MIN_LEVELS, round(np.log2(max(image.shape) / _COARSEST_PX)))
    ends = track_both_ways(image, following_image, matches.first, np.zeros(2), levels, _ROUND_TRIP_PX)
    return replace(matches, following=ends.astype(float))


def inherited_ages(earlier: Matches, pixels: Floats) -> Ints:
    """Points are found anew in each frame, so they cannot drift. One that lies where a track arrived carries it on."""
    from scipy.spatial import KDTree

    arrived = earlier.select(np.isfinite(earlier.following[:, 0]))
    nearest = KDTree(arrived.following).query(pixels, distance_upper_bound=_SAME_POINT_PX)[1]
    return np.append(arrived.ages + 1, 0)[nearest]
