"""base_link from a drive: the road that the wheels rolled on, the direction of travel, and the rear axle."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter1d

from rigcal.arrays import Bools, Floats, robust_sigma, unit
from rigcal.config.rig import BaseLinkSpec
from rigcal.geometry.planes import plane_axes
from rigcal.geometry.transform import Transform
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.jackknife import consecutive_folds, jackknife, widened
from rigcal.optim.losses import cauchy_weight
from rigcal.optim.shape_fits import fit_plane_to_heights
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.drive.scan_matching import transformed
from rigcal.registration.lidar.ground import STATED_SIGMAS, BaseFit, base_on, find_ground
from rigcal.registration.lidar.ground_plane import GroundPlane, ground_covariance
from rigcal.registration.navigation.paths import Path
from rigcal.registration.problem.nuisances import CENTRE_LINE, CRAB_ANGLE, STATED_POSITION, STATED_YAW, TYRE_COMPLIANCE
from rigcal.verdict import Finding

_FOLDS = 8
# The road is read where the vehicle stood, from scans this many metres before and after, at places this far apart.
_TRACK_RANGE = (3.0, 14.0)
_PLACE_SPACING = 2.0
# Half the length and the width of the patch under the wheels, and how far it may lie from the rough ground. Metres.
_FOOTPRINT = np.array([1.5, 0.9, 0.2])
# A point farther than this from the road's plane has no weight: Tukey's usual 4.685 sigmas, of 2 cm.
_ROAD_CUTOFF = 4.685 * 0.02
MIN_ROAD_POINTS = 300

# Steps are this short, or their chords cut the corners. So many in a row are then averaged.
_STEP_SECONDS = 0.1
_AVERAGED_STEPS = 5
MIN_SPEED = 1.0
MIN_STEPS = 3
# The side speed, in m/s, that a step is off by at first, and at least. Its noise is correlated over this many steps.
_SIDE_NOISE = 0.03
MIN_SIDE_NOISE = 0.003
_CORRELATED_STEPS = 10
# The Cauchy scale, in sigmas.
_ROBUST_SCALE = 2.4
_TRAVEL_STEPS = 5
# What is assumed of the direction of travel in radians, of a LiDAR's place along a vehicle in metres, and of the tyres.
_PRIOR_SIGMAS = np.array([1.0, 1.5, TYRE_COMPLIANCE])
MAX_AXLE_SIGMA = 0.15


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
    covariance = block_diag(found, CENTRE_LINE**2)
    for index in np.flatnonzero(stated):
        covariance[index] = covariance[:, index] = 0
        covariance[index, index] = STATED_SIGMAS[index] ** 2
    measured = {
        key: value for key, value in (("yaw_deg", np.degrees(yaw)), ("x", x)) if key not in spec.model_fields_set
    }
    placed = spec.model_copy(update=measured)

    message = (
        f"'{name}' is {ground.height:.3f} m above the road, {placed.x:.2f} m ahead of the rear axle and turned "
        f"{placed.yaw_deg:.2f} deg from the direction of travel."
    )
    findings += [Finding("note", "base_from_drive", message), *_unobserved(name, covariance, stated)]
    off = (spec.yaw_deg - np.degrees(yaw) + 180) % 360 - 180
    if travel and stated[0] and abs(off) > 3 * np.degrees(STATED_YAW):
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
    That is the single-track model in a steady turn (Rajamani, "Vehicle Dynamics and Control", 2006).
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
    design, sideways = (uniform_filter1d(series, _AVERAGED_STEPS, axis=0) for series in (design, planar.imag))
    prior, sigmas = np.zeros(3), _PRIOR_SIGMAS.copy()
    if "x" in spec.model_fields_set:
        prior[1], sigmas[1] = spec.x, STATED_POSITION

    def linearise(values: Floats, kept: Bools) -> DenseEquations:
        residuals = design @ values - sideways
        noise = max(robust_sigma(residuals - np.median(residuals)), MIN_SIDE_NOISE)
        weights = kept * cauchy_weight(residuals**2, _ROBUST_SCALE * noise) / (_CORRELATED_STEPS * noise**2)
        return DenseEquations.of(design, residuals, weights).with_prior(np.diag(sigmas**-2), values - prior)

    def solve(kept: Bools) -> tuple[Floats, DenseEquations]:
        plain = DenseEquations.of(design, design @ prior - sideways, kept / (_CORRELATED_STEPS * _SIDE_NOISE**2))
        start = prior + plain.with_prior(np.diag(sigmas**-2)).step()
        return gauss_newton(partial(linearise, kept=kept), start, _TRAVEL_STEPS)

    values, equations = solve(np.ones(len(rates), bool))
    folds = consecutive_folds(np.arange(len(rates)), _FOLDS)
    covariance = widened(np.linalg.inv(equations.information), jackknife(lambda kept: solve(kept)[0], folds))
    yaw = np.arctan(values[0]) - heading
    return np.array([yaw, values[1]]), covariance[:2, :2] + np.diag([CRAB_ANGLE**2, 0])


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
    patches, place_of, seen_from = [np.zeros((0, 3))], [np.zeros(0, int)], [np.zeros(0)]
    for time, points in odometry.scans:
        near = points[np.einsum("ni,ni->n", points, points) < (_TRACK_RANGE[1] + _FOOTPRINT[0]) ** 2]
        apart = np.abs(travelled[places] - np.interp(time, trajectory.times, travelled))
        for place in np.flatnonzero((apart > _TRACK_RANGE[0]) & (apart < _TRACK_RANGE[1])):
            local = transformed(from_world[place] @ trajectory.at(time).matrix, near) @ axes
            patch = local[(np.abs(local + np.array([0, 0, rough.height])) < _FOOTPRINT).all(axis=1)]
            patches.append(patch)
            place_of.append(np.full(len(patch), place))
            seen_from.append(np.full(len(patch), apart[place]))
    road, owners = np.vstack(patches), np.concatenate(place_of)
    if len(road) < MIN_ROAD_POINTS or len(np.unique(owners)) < MIN_STEPS:
        return None
    level = np.array([0, 0, np.median(road[:, 2])])
    plane, weights = fit_plane_to_heights(level, road, 1 / np.bincount(owners)[owners], _ROAD_CUTOFF)
    covariance = ground_covariance(road, weights, consecutive_folds(owners, _FOLDS), np.concatenate(seen_from))
    return GroundPlane.of(axes, plane, covariance)
