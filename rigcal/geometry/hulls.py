"""Convex hulls in a plane."""

import numpy as np
from scipy.spatial import ConvexHull

from rigcal.arrays import Floats


def turn(angle: float) -> Floats:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def smallest_rectangle(xy: Floats) -> tuple[Floats, float, Floats]:
    """The centre, angle and half sides of the smallest rectangle around three or more points."""
    # Joggling lets points on one line through.
    corners = xy[ConvexHull(xy, qhull_options="QJ").vertices]
    # One side of the smallest rectangle lies along a side of the hull.
    sides = corners - np.roll(corners, 1, axis=0)
    angles = np.arctan2(sides[:, 1], sides[:, 0])
    cos, sin = np.cos(angles), np.sin(angles)
    turned = np.stack([corners @ [cos, sin], corners @ [-sin, cos]], axis=-1)
    low, high = turned.min(axis=0), turned.max(axis=0)
    best = np.argmin((high - low).prod(axis=1))
    return turn(angles[best]) @ (low[best] + high[best]) / 2, float(angles[best]), (high[best] - low[best]) / 2
