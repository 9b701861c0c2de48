"""Points that are hidden by what lies between a scan's beams, as its neighbours show it."""

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.fusion.neighbours import Neighbourhood

# In firing steps: how far a return's surface is taken to reach beside the epipolar plane, and within it.
_FOOTPRINT_ACROSS = 0.9
_FOOTPRINT_ALONG = 0.6
# How far a surface is taken to go on from a return to the camera's ray, on the side where no beam says otherwise.
_FURTHEST_FROM_RAY = np.radians(1)
# A return must be nearer than a point by this share of its range. With less, an error of a few centimetres in the
# poses would let the road hide itself.
_MIN_LEAD = 0.1
# Epipolar planes are binned this many firing steps wide, which holds the reach from 30 degrees off the baseline.
_BIN_STEPS = 4 * _FOOTPRINT_ACROSS
# More than the span of the angles in one bin, so that one number sorts by both.
_BIN_STRIDE = 4.0
_MIN_BASELINE = 1e-3
# A point with open air this many metres above it lies on top of something.
_ROOF_CLEARANCE = 0.1
# By how much a roof may slope against the LiDAR's own level.
_TILT = np.radians(1)


def on_unseen_roofs(neighbourhood: Neighbourhood, points: Floats, eye: Floats) -> Bools:
    """Which (3, N) points lie on a top that the LiDAR looks down on and the camera, at ``eye``, up at."""
    tolerance = _TILT * np.hypot(points[0], points[1])
    between = np.flatnonzero((points[2] > eye[2] - tolerance) & (points[2] < tolerance))
    hidden = np.zeros(points.shape[1], bool)
    hidden[between] = neighbourhood.free_from(points[:, between], _ROOF_CLEARANCE) < 1
    return hidden


def behind_returns(
    neighbourhood: Neighbourhood, returns: Floats, points: Floats, eye: Floats, lidar: Floats, step: float
) -> Bools:
    """Which (3, N) points are hidden from ``eye`` by the neighbours' ``returns``. They were measured from ``lidar``.

    Eye, LiDAR and point span a thin triangle in their epipolar plane. The LiDAR's side of it is clear, so a surface
    that shows inside it has come in through the camera's side.
    """
    hidden = np.zeros(points.shape[1], bool)
    if not hidden.size or np.linalg.norm(lidar - eye) < _MIN_BASELINE:
        return hidden
    targets, blockers = _Epipolar(points, eye, lidar), _Epipolar(returns, eye, lidar)
    target, blocker = _pairs_near_rays(targets, blockers, step)
    aside = np.abs(blockers.plane[blocker] - targets.plane[target]) * np.sin(targets.at_eye[target])
    in_front = blockers.ranges[blocker] < (1 - _MIN_LEAD) * targets.ranges[target]
    close = in_front & (aside < _FOOTPRINT_ACROSS * step)
    target, blocker = target[close], blocker[close]
    inside = blockers.at_lidar(blocker) > targets.at_lidar(target)
    suspects, suspect = np.unique(blocker[inside], return_inverse=True)
    static = neighbourhood.are_static(returns[:, suspects])
    hidden[target[inside][static[suspect]]] = True
    return hidden


class _Epipolar:
    """Each place's ``plane``, as an angle about the baseline; its angles from the baseline; its range from the eye."""

    def __init__(self, rows: Floats, eye: Floats, lidar: Floats) -> None:
        baseline = lidar - eye
        square_to_it = np.linalg.svd(baseline[None])[2][1:]
        axes = np.vstack([square_to_it, unit(baseline)]).astype(np.float32)
        x, y, along = axes @ (rows - eye[:, None])
        off_axis = np.sqrt(x * x + y * y)
        self.plane = np.arctan2(y, x)
        self.at_eye = np.arctan2(off_axis, along)
        self.ranges = np.sqrt(off_axis * off_axis + along * along)
        self._off_axis, self._past_lidar = off_axis, along - float(np.linalg.norm(baseline))

    def at_lidar(self, indices: Ints) -> Floats:
        return np.arctan2(self._off_axis[indices], self._past_lidar[indices])


def _pairs_near_rays(targets: _Epipolar, blockers: _Epipolar, step: float) -> tuple[Ints, Ints]:
    """Each target, with each blocker that lies on the camera's ray to it or a little to the LiDAR's side."""
    width = _BIN_STEPS * step
    leading = _leading(targets, blockers, width)
    keys = _BIN_STRIDE * np.floor(blockers.plane[leading] / width).astype(float) + blockers.at_eye[leading]
    order = np.argsort(keys)
    keys, leading = keys[order], leading[order]
    # A target is looked up in the two bins that are nearest to its plane.
    bins = np.floor(targets.plane / width + np.array([[-0.5], [0.5]]))
    rays = (_BIN_STRIDE * bins + targets.at_eye).ravel()
    firsts = np.searchsorted(keys, rays - _FURTHEST_FROM_RAY)
    counts = np.searchsorted(keys, rays + _FOOTPRINT_ALONG * step) - firsts
    nth = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.tile(np.arange(len(targets.plane)), 2), counts), leading[np.repeat(firsts, counts) + nth]


def _leading(targets: _Epipolar, blockers: _Epipolar, width: float) -> Ints:
    """The few blockers that lie in front of any target near their direction, found on a coarse grid."""
    rows, columns = int(2 * np.pi / width) + 2, int(np.pi / _FURTHEST_FROM_RAY) + 2

    def cells(places: _Epipolar) -> Ints:
        row = ((places.plane + np.pi) / width).astype(np.int32)
        return row * columns + (places.at_eye / _FURTHEST_FROM_RAY).astype(np.int32)

    furthest = np.zeros((rows, columns), np.float32)
    np.maximum.at(furthest.reshape(-1), cells(targets), targets.ranges)
    furthest_around = cv2.dilate(furthest, np.ones((3, 3), np.uint8))
    return np.flatnonzero(blockers.ranges < (1 - _MIN_LEAD) * furthest_around.reshape(-1).take(cells(blockers)))
