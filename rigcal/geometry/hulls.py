"""Convex hulls in a plane."""

import math

import cv2
import numpy as np

from rigcal.arrays import Floats


def planar_rotation(angle: float) -> Floats:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def smallest_rectangle(xy: Floats) -> tuple[Floats, float, Floats]:
    """The centre, angle and half sides of the smallest rectangle around three or more points."""
    # OpenCV works in single precision, which is enough about the points' own middle.
    middle = xy.mean(axis=0)
    centre, sides, degrees = cv2.minAreaRect((xy - middle).astype(np.float32))
    return middle + centre, math.radians(degrees), np.array(sides) / 2
