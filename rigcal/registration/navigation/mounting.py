"""A sensor's mounting against the reference: what is assumed of it, and what a drive showed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, rotation_adjoint
from rigcal.models.motion import MotionKind
from rigcal.optim.normal_equations import Layout
from rigcal.registration.estimate import Estimate
from rigcal.registration.navigation.north import North
from rigcal.registration.navigation.paths import Reference
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, SHARED, TIME, MotionSolution, Unknowns
from rigcal.registration.problem.decisions import Likelihood, square_root
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.sensors import MATTERS_ON_A_DRIVE, Resolution, Sizes
from rigcal.registration.problem.unknowns import POSE, TIME_OFFSET

# What is assumed of a guess, and of a sensor somewhere on a vehicle with none: radians, metres and seconds.
GUESS_SIGMAS = np.repeat([np.radians(3), 0.2], 3)
UNKNOWN_SIGMAS = np.repeat([np.radians(60), 1.5], 3)
TIME_SIGMA = 0.1
# Past these a direction is unobserved.
MAX_ROTATION_SIGMA = np.radians(1)
MAX_LEVER_ARM_SIGMA = 0.1
MAX_TIME_SIGMA = 0.03
MOTION_RESOLUTION = Resolution(
    observed=Sizes(MAX_ROTATION_SIGMA, MAX_LEVER_ARM_SIGMA, MAX_TIME_SIGMA, 0),
    least=Sizes(0, 0, 0, 0),
    fails_from=MATTERS_ON_A_DRIVE,
    matters=MATTERS_ON_A_DRIVE,
)
# With no guess to hold it at, a poor estimate is still better than none, up to these.
MAX_UNGUESSED_ROTATION_SIGMA = np.radians(25)
MAX_UNGUESSED_LEVER_ARM_SIGMA = 0.25
# An axis counts as held if this share of it lies among the held directions.
_MOSTLY_HELD = 0.3


@dataclass(frozen=True, eq=False)
class MountingPrior:
    """``pose`` is reference_from_sensor, or None with no guess. ``covariance`` is that of its step."""

    pose: Transform | None = None
    covariance: Floats = field(default_factory=lambda: np.diag(GUESS_SIGMAS**2))
    is_guess: bool = False


@dataclass(frozen=True, eq=False)
class Agreement:
    """For a report: the two sensors' view of one quantity through the drive."""

    quantity: str
    times: Floats
    reference: Floats
    difference: Floats


@dataclass(frozen=True)
class Refusal:
    """Why a drive gives no mounting: a finding's code, a clause, and the cure.

    In the cure, a name such as <qx> stands for the column that was read as that.
    """

    code: str
    reason: str
    advice: str


@dataclass(frozen=True, eq=False)
class Mounting:
    """``pose`` is reference_from_sensor, and ``covariance`` is 7x7, over its step and the time offset.

    ``held`` has a unit column for each direction of those that the drive did not show, and ``axes`` one for each
    along the vehicle's axes. ``figures`` holds whatever else was measured, each under a name that ends in its unit.
    """

    kind: MotionKind
    pose: Transform
    time_offset: float
    covariance: Floats
    held: Floats
    axes: Floats
    converged: bool
    figures: Mapping[str, float | list[float]] = field(default_factory=dict)
    agreements: Sequence[Agreement] = ()
    odometry_skew: float = 0
    north: North | None = None

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @property
    def vehicle_sigmas(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.axes.T @ self.covariance @ self.axes)))

    @property
    def unobserved(self) -> Bools:
        """Of roll, pitch and yaw, the lever arm ahead, to the side and up, and the time offset."""
        is_held = np.sum((self.axes.T @ self.held) ** 2, axis=1) > _MOSTLY_HELD
        return is_held | (self.vehicle_sigmas > [*[MAX_ROTATION_SIGMA] * 3, *[MAX_LEVER_ARM_SIGMA] * 3, MAX_TIME_SIGMA])

    def estimate(self, reference: str, sensor: str, frame: str) -> Estimate:
        """Every sensor that was placed on one odometry shares its skew, which is in the covariance already."""
        sizes, covariance = {(TIME_OFFSET, frame): 1}, self.covariance
        if self.odometry_skew and self.covariance[ROTATION, ROTATION].any():
            shared = self.odometry_skew**2 * np.eye(SHARED, 3)
            sizes["odometry_skew", reference] = 3
            covariance = np.block([[covariance, shared], [shared.T, self.odometry_skew**2 * np.eye(3)]])
        tree = FrameTree.with_whole_covariance(reference, {frame: Joint(reference, self.pose)}, sizes, covariance)
        offsets = dict.fromkeys((sensor, frame), self.time_offset)
        return Estimate(tree, time_offsets=offsets, motion_frames={frame: self.kind})

    def evidence(self, reference: str, frame: str) -> Evidence:
        """What the drive says by itself: the residual of the observed directions, given those that were held."""
        root = square_root(self.covariance)
        whitening = np.linalg.pinv(root)
        # The held directions' share of the whitened error is the prior's, and is projected out.
        observed = null_space(self.held.T @ root) if self.held.size else np.eye(len(whitening))
        likelihood = Likelihood(observed.T @ whitening, np.zeros(observed.shape[1]))
        layout = Layout({(POSE, frame): 6, (TIME_OFFSET, frame): 1}, 0, 0)
        values = {(TIME_OFFSET, frame): np.array([self.time_offset])}
        return Evidence(self.kind, reference, {frame: self.pose}, values, layout, likelihood)


@dataclass(frozen=True, eq=False)
class Start:
    """A first vehicle_from_sensor rotation, lever arm and time offset. The rotation's unknowns are a step from it."""

    rotation: Floats
    lever_arm: Floats
    time_offset: float

    def rotation_at(self, values: Floats) -> Floats:
        return Rotation.from_rotvec(values[ROTATION]).as_matrix() @ self.rotation

    def unknowns(self, reference: Reference, prior: MountingPrior, own_sigmas: Sequence[float]) -> Unknowns:
        """The shared unknowns, then the sensor's own, which start at zero."""
        own = np.zeros(len(own_sigmas))
        start = np.concatenate([np.zeros(3), self.lever_arm, [self.time_offset], own])
        # A clock that is plainly off is not drawn back to where it was meant to be.
        is_near = abs(self.time_offset) < 5 * TIME_SIGMA
        time = 0 if is_near else self.time_offset
        if prior.pose is None:
            mean, sigmas = np.zeros(6), UNKNOWN_SIGMAS
            limits = MAX_UNGUESSED_ROTATION_SIGMA, MAX_UNGUESSED_LEVER_ARM_SIGMA
        else:
            turn = Rotation.from_matrix(reference.axes.T @ prior.pose.rotation @ self.rotation.T).as_rotvec()
            mean, axes = (
                np.concatenate([turn, reference.axes.T @ prior.pose.translation]),
                rotation_adjoint(reference.axes),
            )
            sigmas = np.sqrt(np.diag(axes.T @ prior.covariance @ axes))
            limits = MAX_ROTATION_SIGMA, MAX_LEVER_ARM_SIGMA
        groups = [(ROTATION, limits[0]), (LEVER_ARM, limits[1]), (slice(TIME, SHARED), MAX_TIME_SIGMA)]
        return Unknowns(
            start, np.concatenate([mean, [time], own]), np.concatenate([sigmas, [TIME_SIGMA], own_sigmas]), groups
        )

    def mounting(self, kind: MotionKind, reference: Reference, solution: MotionSolution) -> Mounting:
        """Along the axes of the reference's own frame."""
        values, axes = solution.values, np.eye(SHARED)
        axes[:6, :6] = rotation_adjoint(reference.axes)
        pose = Transform.from_parts(reference.axes @ self.rotation_at(values), reference.axes @ values[LEVER_ARM])
        covariance = axes @ solution.covariance[:SHARED, :SHARED] @ axes.T
        dropped = {"jumps_passed_over": int((solution.usable & ~solution.used.all(axis=1)).sum())}
        held = axes @ solution.held[:SHARED]
        return Mounting(
            kind,
            pose,
            float(values[TIME]),
            covariance,
            held,
            axes,
            solution.converged,
            dropped,
            (),
            reference.attitude_sigma,
        )
