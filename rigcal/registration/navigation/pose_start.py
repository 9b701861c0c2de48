"""Where the fit of an INS starts; or, if its poses do not fit, which other reading of them does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.registration.navigation import hand_eye
from rigcal.registration.navigation.clock_search import search_time_offset
from rigcal.registration.navigation.hand_eye import VectorFit, align_vectors, comparison_spans
from rigcal.registration.navigation.mounting import MountingPrior, Refusal, Start
from rigcal.registration.navigation.north import turned_back, world_up
from rigcal.registration.navigation.paths import RATE_UNIT, Path, Reference, vehicle_axes
from rigcal.registration.navigation.units import FOOT, spans_of, with_unit, wrong_angles, wrong_lengths

# Two sensors of one vehicle agree to within this many m/s, before the lever arm is known.
_VELOCITY_UNIT = 1.0
# Ways in which a world's axes are made left-handed, while the attitudes keep the right-handed ones.
_WORLD_MIRRORS = (np.diag([1.0, -1, 1]), np.diag([-1.0, 1, 1]), np.eye(3)[[1, 0, 2]])
# The solve finds a smaller angle between the two norths by itself.
_NORTH_ANGLES = np.radians(np.arange(-165, 181, 15))
# An attitude that varies by less than this many radians is not measured. Any that is has more noise.
_CONSTANT = 1e-6
# The same for the reference, which must show that the vehicle does rotate.
_VARYING = 1e-4

_AS_ANTENNA = "Give the attitudes of an INS; or set `type: gnss`, which finds the lever arm from the positions alone."
_NO_ATTITUDE = Refusal("no_attitude", "its rotation never changes, so its poses are positions alone", _AS_ANTENNA)
_PLANAR = Refusal("no_attitude", "its poses are planar, with no roll or pitch, as from wheels", _AS_ANTENNA)


def _with_order(shift: int) -> Callable[[Trajectory], Trajectory]:
    return lambda poses: replace(poses, quaternions_xyzw=np.roll(poses.quaternions_xyzw, shift, axis=1))


def _in_order(reason: str, order: str) -> Refusal:
    pairs = ", ".join(f"q{new}: <q{old}>" for new, old in zip(order, "xyzw", strict=True))
    return Refusal("misread", reason, f"Add `options: {{columns: {{{pairs}}}}}`.")


_OTHER_READINGS = (
    (_with_order(-1), _in_order("its poses fit with the quaternion's w first, and not as they were read", "wxyz")),
    (_with_order(1), _in_order("its poses fit with the quaternion's w last, and not as they were read", "yzwx")),
    (lambda poses: replace(poses, positions=FOOT * poses.positions), with_unit("its positions fit in feet", "ft")),
)


@dataclass(frozen=True, eq=False)
class PoseStart:
    """``north`` is a rough angle between the attitudes' north and the positions', about ``up``.

    ``plain_rotation`` is the start's rotation if there is no such angle.
    """

    path: Path
    knots: Floats
    start: Start
    up: Floats
    north: float
    plain_rotation: Floats

    def without_north(self) -> PoseStart:
        return replace(self, start=replace(self.start, rotation=self.plain_rotation), north=0)


def start_of_poses(reference: Reference, trajectory: Trajectory, prior: MountingPrior) -> PoseStart | Refusal:
    if refusal := _missing_attitude(reference, trajectory):
        return refusal
    found = _start(reference, trajectory, prior)
    if isinstance(found, Refusal) and found.code in ("no_match", "units", "mirrored"):
        for reread, refusal in _OTHER_READINGS:
            other = _start(reference, reread(trajectory), prior)
            if isinstance(other, PoseStart) and not other.north:
                return refusal
    return found


def _missing_attitude(reference: Reference, trajectory: Trajectory) -> Refusal | None:
    times = reference.path.positions.times
    ours = _rotation_spreads(Rotation.from_matrix(reference.path.rotations(times)))
    theirs = _rotation_spreads(Rotation.from_quat(trajectory.quaternions_xyzw))
    if theirs[0] < _CONSTANT and ours[0] > _VARYING:
        return _NO_ATTITUDE
    return _PLANAR if theirs[1] < _CONSTANT and ours[1] > _VARYING else None


def _rotation_spreads(attitudes: Rotation) -> Floats:
    """The RMS rotation from the first attitude about each of its principal axes, the largest first."""
    rotations = (attitudes[0].inv() * attitudes).as_rotvec()
    return np.sqrt(np.abs(np.linalg.eigvalsh(rotations.T @ rotations / len(rotations))))[::-1]


def _start(reference: Reference, trajectory: Trajectory, prior: MountingPrior) -> PoseStart | Refusal:
    ours, theirs = reference.path, Path(trajectory, reference.epoch)
    features = [path.speed_and_turning(*spans_of(path.positions)) for path in (ours, theirs)]
    refusal = wrong_lengths(features[0][:, 0], features[1][:, 0])
    if refusal := refusal or wrong_angles(features[0][:, 1], features[1][:, 1], "angles"):
        return refusal
    offset = search_time_offset((ours.positions, ours.speed_and_turning), (theirs.positions, theirs.speed_and_turning))
    if offset is None:
        return hand_eye.APART
    knots = reference.knots(theirs.positions, offset)
    if refusal := hand_eye.refusal_of_overlap(reference, knots, theirs.positions, offset):
        return refusal
    return _aligned(reference, trajectory, theirs, knots, offset, prior)


def _aligned(
    reference: Reference, trajectory: Trajectory, theirs: Path, knots: Floats, offset: float, prior: MountingPrior
) -> PoseStart | Refusal:
    starts, ends = comparison_spans(reference, knots, theirs.positions, offset)
    if len(starts) < 2:
        return hand_eye.PARKED
    units = (ends - starts)[:, None, None] * np.array([RATE_UNIT, _VELOCITY_UNIT])[:, None]
    ours = reference.path.steps(starts, ends).reshape(-1, 2, 3) / units
    # Straight driving leaves the roll free. With no guess, the sensor is then taken to be upright.
    upright = reference.axes.T @ prior.pose.rotation if prior.pose else vehicle_axes(theirs, None).T

    def fit(rotations: Floats, translations: Floats) -> VectorFit:
        return align_vectors(ours, np.stack([rotations, translations], axis=1) / units, upright)

    def fit_mirrored(mirror: Floats) -> VectorFit:
        path = Path(replace(trajectory, positions=trajectory.positions @ mirror), reference.epoch)
        return fit(rotations, path.steps(starts - offset, ends - offset)[:, 3:])

    rotations, translations = np.hsplit(theirs.steps(starts - offset, ends - offset), 2)
    plain, attitudes = fit(rotations, translations), theirs.rotations(starts - offset)
    up = world_up(attitudes, plain.rotation)
    turned = {angle: fit(rotations, turned_back(translations, up @ attitudes, angle)) for angle in _NORTH_ANGLES}
    north = min(turned, key=lambda angle: turned[angle].cost)
    if turned[north].cost > plain.cost - hand_eye.CLEAR_GAIN:
        north = 0
    best = turned[north]
    # In a mirror, rotation vectors change sign against translations. Only the body's pitching and rolling show it.
    if np.ptp(starts) > hand_eye.MIN_MIRROR_SECONDS:
        flipped = fit(rotations, -translations)
        if flipped.misfit < 1 and flipped.cost < min(plain.cost - hand_eye.CLEAR_GAIN, best.cost):
            return hand_eye.mirrored("poses")
    if best.misfit < 1:
        return PoseStart(theirs, knots, Start(best.rotation, np.zeros(3), offset), up, float(north), plain.rotation)
    is_mirror = any(fit_mirrored(mirror).misfit < 1 for mirror in _WORLD_MIRRORS)
    return hand_eye.mirrored("positions") if is_mirror else hand_eye.UNLIKE
