"""base_link from a drive: the road that the wheels rolled on, the direction of travel, and the rear axle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from rigcal.arrays import Bools, Floats, Ints, robust_sigma, unit
from rigcal.config.rig import BaseLinkSpec
from rigcal.geometry.planes import plane_axes
from rigcal.geometry.transform import Transform
from rigcal.optim.losses import cauchy_weight
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.drive.scan_matching import transformed
from rigcal.registration.lidar.ground import TAPE_SIGMA, YAW_SIGMA, BaseFit, GroundPlane, base_on, find_ground
from rigcal.registration.navigation.paths import Path
from rigcal.verdict import Finding

_FOLDS = 8
# The road is read where the vehicle stood, from scans this many metres before and after, at places this far apart.
_TRACK_RANGE = (3.0, 14.0)
_PLACE_SPACING = 2.0
# Half the length and the width of the patch under the wheels, and how far it may lie from the rough ground. Metres.
_FOOTPRINT = np.array([1.5, 0.9, 0.2])
_ROAD_NOISE = 0.02
MIN_ROAD_POINTS = 300
# What no fit can see: the vehicle's load in roll and pitch, and the LiDAR's range offset in the height.
_LOAD_SIGMA = np.radians(0.04)
_HEIGHT_SIGMA = 0.008

# Steps are this short, or their chords cut the corners. So many in a row are then averaged.
_STEP_SECONDS = 0.1
_AVERAGED_STEPS = 5
MIN_SPEED = 1.0
MIN_STEPS = 3
# The side speed, in m/s, that a step is off by at first, and at least. Its errors last for this many steps.
_SIDE_NOISE = 0.03
MIN_SIDE_NOISE = 0.003
_CORRELATED_STEPS = 10
# What is assumed of the direction of travel, of a LiDAR's place along a vehicle, and of the rear tyres' slip, in
# radians for each m/s2 to the side. A road's camber and a side wind turn the direction of travel by about the last.
_PRIOR_SIGMAS = np.array([1.0, 1.5, 0.007])
_CRAB_SIGMA = np.radians(0.05)
_OFF_CENTRE_SIGMA = 0.1
MAX_AXLE_SIGMA = 0.15
_ROUNDS = 5


def fit_base_on_drive(name: str, odometry: Odometry, spec: BaseLinkSpec, up: Floats | None) -> BaseFit:
    """What ``spec`` states is kept. Its y is never observed: any point of the rear axle moves alike."""
    ground, findings = find_ground(name, [points.astype(float) for _, points in odometry.scans], up)
    if ground is None:
        return BaseFit(None, None, None, findings)
    path = Path(odometry.trajectory, odometry.trajectory.times[0])
    if road := _road_under_wheels(odometry, path, ground):
        ground, findings = road, [finding for finding in findings if finding.code != "ground_uneven"]
    level = base_on(ground, BaseLinkSpec(), np.zeros((3, 3)))[0]
    travel = _travel(path, level, spec)
    stated = [key in spec.model_fields_set for key in ("yaw_deg", "x", "y")]
    (yaw, x), found = travel or (np.zeros(2), np.diag(_PRIOR_SIGMAS[:2] ** 2))
    covariance = block_diag(found, _OFF_CENTRE_SIGMA**2)
    for index in np.flatnonzero(stated):
        covariance[index] = covariance[:, index] = 0
        covariance[index, index] = (YAW_SIGMA, TAPE_SIGMA, TAPE_SIGMA)[index] ** 2
    measured = {
        key: value for key, value in (("yaw_deg", np.degrees(yaw)), ("x", x)) if key not in spec.model_fields_set
    }
    placed = spec.model_copy(update=measured)

    message = (
        f"'{name}' is {ground.height:.3f} m above the road, {placed.x:.2f} m ahead of the rear axle and turned "
        f"{placed.yaw_deg:.2f} deg from the direction of travel."
    )
    findings += [Finding("note", "base_from_drive", message), *_unobserved(name, covariance, stated)]
    if (
        travel
        and stated[0]
        and abs(off := (spec.yaw_deg - np.degrees(yaw) + 180) % 360 - 180) > 3 * np.degrees(YAW_SIGMA)
    ):
        message = f"base_link.yaw_deg is {off:+.1f} deg from the direction in which '{name}' travels."
        findings.append(Finding("warning", "disagreement", message, "Leave yaw_deg out, and the drive gives it."))
    return BaseFit(*base_on(ground, placed, covariance), ground, findings)


def _unobserved(name: str, covariance: Floats, stated: list[bool]) -> list[Finding]:
    findings = []
    if (sigma := np.sqrt(covariance[1, 1])) > MAX_AXLE_SIGMA:
        message = f"The drive shows how far '{name}' is ahead of the rear axle only to {sigma:.2f} m."
        advice = "Take some tight turns at a walking pace, where the tyres do not slip; or give base_link.x."
        findings.append(Finding("warning", "unobserved", message, advice))
    if not stated[2]:
        message = f"No drive shows where the vehicle's centre line is, so '{name}' is taken to stand on it."
        findings.append(Finding("note", "unobserved", message, "If it does not, give base_link.y."))
    return findings


def _travel(path: Path, level_from_lidar: Transform, spec: BaseLinkSpec) -> tuple[Floats, Floats] | None:
    """The LiDAR's yaw and x on the vehicle, and their covariance. The rear axle moves only ahead, but for its slip:

        side speed = -yaw v + x w - k v^2 w

    at the point of the road under the LiDAR, with v the speed ahead, w the rate of turn and k the tyres' compliance.
    """
    starts = np.arange(0, path.positions.times[-1] - _STEP_SECONDS, _STEP_SECONDS)
    starts = starts[path.positions.covers(starts, starts + _STEP_SECONDS)]
    if len(starts) < MIN_STEPS:
        return None
    foot = level_from_lidar.inverse().translation
    ends, middles = starts + _STEP_SECONDS, path.rotations(starts + _STEP_SECONDS / 2)
    moves = path.positions(ends) - path.positions(starts) + (path.rotations(ends) - path.rotations(starts)) @ foot
    velocities = np.einsum("nji,nj->ni", middles, moves) @ level_from_lidar.rotation.T / _STEP_SECONDS
    rates = path.steps(starts, ends)[:, :3] @ level_from_lidar.rotation[2] / _STEP_SECONDS
    planar = velocities[:, 0] + 1j * velocities[:, 1]
    moving = np.abs(planar) > MIN_SPEED
    if moving.sum() < MIN_STEPS:
        return None
    heading = np.angle(planar[moving].sum())
    planar, rates = planar[moving] * np.exp(-1j * heading), rates[moving]
    design = np.column_stack([-planar.real, rates, -planar.real * np.abs(planar.real) * rates])
    design, sideways = (uniform_filter1d(own, _AVERAGED_STEPS, axis=0) for own in (design, planar.imag))
    prior, sigmas = np.zeros(3), _PRIOR_SIGMAS.copy()
    if "x" in spec.model_fields_set:
        prior[1], sigmas[1] = spec.x, TAPE_SIGMA

    def solve(kept: Bools) -> tuple[Floats, Floats]:
        weights, noise = kept.astype(float), _SIDE_NOISE
        for _ in range(_ROUNDS):
            weighted = design.T * weights / (_CORRELATED_STEPS * noise**2)
            covariance = np.linalg.inv(weighted @ design + np.diag(sigmas**-2))
            values = covariance @ (weighted @ sideways + prior / sigmas**2)
            residuals = sideways - design @ values
            noise = max(robust_sigma(residuals - np.median(residuals)), MIN_SIDE_NOISE)
            weights = kept * cauchy_weight(residuals**2, 3 * noise) ** 2
        return values, covariance

    values, covariance = solve(np.ones(len(rates), bool))
    covariance = covariance + _jackknife(lambda kept: solve(kept)[0], np.arange(len(rates)))
    yaw = np.arctan(values[0]) - heading
    return np.array([yaw, values[1]]), covariance[:2, :2] + np.diag([_CRAB_SIGMA**2, 0])


def _road_under_wheels(odometry: Odometry, path: Path, rough: GroundPlane) -> GroundPlane | None:
    """The road at each place is seen from before and after, and moved into the LiDAR's frame as it stood there.

    So the plane is the one that the vehicle leans with, whatever the road's crown or the hill ahead.
    """
    trajectory = odometry.trajectory
    travelled = np.cumsum(
        np.linalg.norm(np.diff(trajectory.positions, axis=0, prepend=trajectory.positions[:1]), axis=1)
    )
    places = np.unique(travelled // _PLACE_SPACING, return_index=True)[1]
    from_world = np.linalg.inv(trajectory.matrices(trajectory.times[places]))
    ahead = path.steps(path.positions.times[:-1], path.positions.times[1:])[:, 3:].sum(axis=0)
    ahead -= rough.up * (ahead @ rough.up)
    axes = (
        np.column_stack([unit(ahead), np.cross(rough.up, unit(ahead)), rough.up])
        if ahead.any()
        else plane_axes(rough.up)
    )
    patches, place_of = [np.zeros((0, 3))], [np.zeros(0, int)]
    for time, points in odometry.scans:
        near = points[np.einsum("ni,ni->n", points, points) < (_TRACK_RANGE[1] + _FOOTPRINT[0]) ** 2]
        apart = np.abs(travelled[places] - np.interp(time, trajectory.times, travelled))
        for place in np.flatnonzero((apart > _TRACK_RANGE[0]) & (apart < _TRACK_RANGE[1])):
            local = transformed(from_world[place] @ trajectory.at(time).matrix, near) @ axes + [0, 0, rough.height]
            patches.append(local[(np.abs(local) < _FOOTPRINT).all(axis=1)])
            place_of.append(np.full(len(patches[-1]), place))
    road, owners = np.vstack(patches), np.concatenate(place_of)
    if len(road) < MIN_ROAD_POINTS or len(np.unique(owners)) < MIN_STEPS:
        return None
    design, shares = np.column_stack([road[:, :2], np.ones(len(road))]), 1 / np.bincount(owners)[owners]

    def solve(kept: Bools) -> Floats:
        fitted = np.array([0, 0, np.median(road[:, 2])])
        for _ in range(_ROUNDS):
            weights = kept * shares * cauchy_weight((road[:, 2] - design @ fitted) ** 2, 2 * _ROAD_NOISE) ** 2
            fitted = np.linalg.lstsq((design.T * weights) @ design, (design.T * weights) @ road[:, 2])[0]
        return fitted

    fitted = solve(np.ones(len(road), bool))
    covariance = _jackknife(solve, owners) + np.diag(np.square([_LOAD_SIGMA, _LOAD_SIGMA, _HEIGHT_SIGMA]))
    jacobian = block_diag(-axes[:, :2], -1)
    up = unit(axes @ [-fitted[0], -fitted[1], 1])
    return replace(rough, up=up, height=rough.height - fitted[2], covariance=jacobian @ covariance @ jacobian.T)


def _jackknife(solve: Callable[[Bools], Floats], places: Ints) -> Floats:
    """The covariance from leaving out each stretch of the drive in turn."""
    ranks = np.unique(places, return_inverse=True)[1]
    count = min(_FOLDS, ranks.max() + 1)
    folds = ranks * count // (ranks.max() + 1)
    return (count - 1) * np.cov(np.transpose([solve(folds != fold) for fold in range(count)]), bias=True)
