"""The angle between the north of an INS's attitudes and that of its positions.

A heading from true north beside positions on a map grid turns every translation by the grid's convergence. That looks
just like the mounting's yaw. Only the body's rolling and pitching tell them apart, as the rotation vectors follow the
yaw and not this angle. It counts anticlockwise about up: turning the attitudes' world by it gives the positions'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.registration.problem.nuisances import GRID_CONVERGENCE

# The prior of an angle that is being measured, and of one that is held.
FREE_SIGMA = np.radians(30)
# The two norths differ if the angle is this many of its sigmas, and this large. An INS's own heading errs by less.
_SIGNIFICANT_SIGMAS = 4.0
_LEAST_ANGLE = np.radians(0.5)
# One of a grid's possible convergences is taken if the motion is within this many sigmas of it, and the chi-square of
# every other is greater by their square.
_CANDIDATE_SIGMAS = 3.0
# Convergences that differ by less are the same to any INS.
_ALIKE = np.radians(0.05)
# An angle this near to a multiple of 90 deg comes from other axes, and from no grid.
_QUARTER_TOLERANCE = np.radians(10)

Basis = Literal["shared", "convergence", "measured", "unknown"]


@dataclass(frozen=True, eq=False)
class North:
    """``measured`` and ``sigma`` are what the motion alone shows, in radians about ``up``, an axis of the world.

    ``angle`` is what the result takes, on this ``basis``: the two are taken to share one north; the motion singles out
    a convergence of UTM; it shows some other angle; or the positions are on a grid and it does not show enough.
    """

    up: Floats
    measured: float
    sigma: float
    angle: float = 0
    basis: Basis = "shared"
    # Of the prior about ``angle``.
    prior_sigma: float = HELD_SIGMA

    def decided(self, convergences: Sequence[float] | None) -> North:
        """``convergences`` is None unless the positions are on a grid, and then holds those that it may have."""
        candidates = np.array([0, *(convergences or ())])
        sigmas_off = np.abs(self.measured - candidates) / self.sigma
        best = sigmas_off.argmin()
        if sigmas_off[best] > _SIGNIFICANT_SIGMAS and abs(self.measured - candidates[best]) > _LEAST_ANGLE:
            return replace(self, angle=self.measured, basis="measured", prior_sigma=FREE_SIGMA)
        if convergences is None:
            return self
        rivals = sigmas_off[np.abs(candidates - candidates[best]) > _ALIKE]
        is_alone = (rivals**2 > sigmas_off[best] ** 2 + _CANDIDATE_SIGMAS**2).all()
        if convergences and is_alone and sigmas_off[best] < _CANDIDATE_SIGMAS:
            return replace(self, angle=float(candidates[best]), basis="convergence" if best else "shared")
        return replace(self, basis="unknown", prior_sigma=float(np.abs(candidates).max()) or GRID_CONVERGENCE)

    @property
    def axes_of_attitudes(self) -> str | None:
        """Where the attitudes' x, y and z point beside east, north and up, if the angle is whole quarters."""
        quarters = round(self.angle / (np.pi / 2))
        if quarters % 4 == 0 or abs(self.angle - quarters * np.pi / 2) > _QUARTER_TOLERANCE:
            return None
        axes = Rotation.from_rotvec(quarters * np.pi / 2 * self.up).as_matrix().T
        return "".join("enuwsd"[np.concatenate([axis, -axis]).argmax()] for axis in axes)

    def undone(self, trajectory: Trajectory) -> Trajectory:
        """With its attitudes in the positions' world."""
        attitudes = Rotation.from_rotvec(self.angle * self.up) * Rotation.from_quat(trajectory.quaternions_xyzw)
        return replace(trajectory, quaternions_xyzw=attitudes.as_quat())


def world_up(world_from_sensor: Floats, vehicle_from_sensor: Floats) -> Floats:
    """The world's axis that the vehicle's z keeps nearest to."""
    mean = (world_from_sensor @ vehicle_from_sensor[2]).mean(axis=0)
    nearest = np.abs(mean).argmax()
    return np.eye(3)[nearest] * np.sign(mean[nearest])


def turned_back(translations: Floats, ups: Floats, angle: float) -> Floats:
    """Steps along the sensor's axes, as they are once the angle is undone. ``ups`` is up along those axes."""
    vertical = ups * np.sum(ups * translations, axis=1, keepdims=True)
    return vertical + np.cos(angle) * (translations - vertical) - np.sin(angle) * np.cross(ups, translations)
