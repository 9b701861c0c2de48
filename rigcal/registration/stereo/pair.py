"""A stereo pair's geometry, and the numbers by which it may change."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.registration.problem.unknowns import lens_of, with_lens

# A change is one vector. The second camera turns about its own centre: pitch, yaw and roll, in radians.
ROTATION = np.arange(3)
# It moves across the baseline, in radians as seen from the first.
BASELINE = np.arange(3, 5)
# Each camera's relative change of focal length, its principal point's shift, and its first radial coefficient's.
LENSES = np.arange(5, 13).reshape(2, 4)
FOCAL = LENSES[:, 0]
CENTRE = LENSES[:, 1:3]
RADIAL = LENSES[:, 3]
# The rest is never written. It is estimated only so that it cannot pass for a change of the above: the baseline's
# relative error of length, how far a scan lies ahead of its image, the navigation's relative error of scale, and a
# smooth error field over each image.
LENGTH = 13
SCAN_LEAD = 14
NAVIGATION_SCALE = 15
FIELDS = np.arange(16, 44).reshape(2, 14)
NAMED = 13
SIZE = 44
POSE_NUMBERS = np.array([*ROTATION, *BASELINE, LENGTH])


@dataclass(frozen=True, eq=False)
class Pair:
    first: Camera
    second: Camera
    first_from_second: Transform

    @property
    def cameras(self) -> tuple[Camera, Camera]:
        return self.first, self.second

    @cached_property
    def baseline(self) -> float:
        return float(np.linalg.norm(self.first_from_second.translation))

    @cached_property
    def direction(self) -> Floats:
        """From the first camera to the second."""
        return unit(self.first_from_second.translation)

    @cached_property
    def along(self) -> int:
        """The axis nearest the baseline: 0 for cameras side by side, 1 for one above the other."""
        return int(abs(self.direction[1]) > abs(self.direction[0]))

    @property
    def weak_axis(self) -> int:
        """A turn about it slides points along their epipolar curves, and so barely shows: yaw, side by side."""
        return 1 - self.along

    @cached_property
    def axes(self) -> Floats:
        """Columns: the axes of pitch, yaw and roll in the first camera's frame. One of them is the baseline."""
        along = self.direction * (1 if self.direction[self.along] >= 0 else -1)
        gaze = self.first_from_second.rotation[:, 2] + (0, 1e-9, 1)
        forward = unit(gaze - along * (gaze @ along))
        across = np.cross(forward, along)
        return np.column_stack([-across, along, forward] if self.along else [along, across, forward])

    @property
    def across(self) -> Floats:
        """The two axes at right angles to the baseline."""
        return self.axes[:, [self.weak_axis, 2]]

    @property
    def pixel(self) -> float:
        """The size of a pixel for tolerances. Large images are seldom sharp, or calibrated, to one of their own."""
        return max(1.0, float(np.hypot(*self.first.image_size)) / 1500)

    def swapped(self) -> Pair:
        return Pair(self.second, self.first, self.first_from_second.inverse())

    def rotation_after(self, angles: Floats) -> Floats:
        return Rotation.from_rotvec(self.axes @ angles).as_matrix() @ self.first_from_second.rotation

    def angles_to(self, rotation: Floats) -> Floats:
        return self.axes.T @ Rotation.from_matrix(rotation @ self.first_from_second.rotation.T).as_rotvec()

    def changed(self, change: Floats) -> Pair:
        """The baseline keeps its length."""
        position = self.baseline * unit(self.direction + self.across @ change[BASELINE])
        first, second = (changed_lens(camera, change[at]) for camera, at in zip(self.cameras, LENSES, strict=True))
        return Pair(first, second, Transform.from_parts(self.rotation_after(change[ROTATION]), position))


def changed_lens(camera: Camera, change: Floats) -> Camera:
    if not change.any():
        return camera
    parameters = lens_of(camera).parameters
    parameters[:2] *= 1 + change[0]
    parameters[2:5] += change[1:]
    return with_lens(camera, parameters)


def rotation_only(angles: Floats) -> Floats:
    return np.concatenate([angles, np.zeros(SIZE - 3)])


def pose_by_change(pair: Pair, change: Floats) -> Floats:
    """The (6, SIZE) Jacobian of a step of first_from_second, as ``retract`` takes it, by an addition to ``change``."""
    jacobian = np.zeros((6, SIZE))
    jacobian[:3, ROTATION] = rotation_jacobian(pair, change[ROTATION])
    jacobian[3:, BASELINE] = pair.baseline * pair.across
    jacobian[3:, LENGTH] = pair.changed(change).first_from_second.translation
    return jacobian


def rotation_jacobian(pair: Pair, angles: Floats) -> Floats:
    """The small rotation, along the first camera's axes, that a small addition to ``angles`` makes."""
    steps = Rotation.from_rotvec((angles + 1e-6 * np.eye(3)) @ pair.axes.T)
    return (steps * Rotation.from_rotvec(pair.axes @ angles).inv()).as_rotvec().T / 1e-6
