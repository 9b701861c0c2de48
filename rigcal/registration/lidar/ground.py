"""The ground under a LiDAR, and the vehicle's frame that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.config.rig import BASE_LINK, BaseLinkSpec
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.planes import plane_axes, scattered_picks
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.geometry.voxels import one_per_voxel
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.surfaces import LargePlane, Surfaces, large_planes
from rigcal.verdict import Finding

_FARTHEST = 20.0
MAX_SCANS = 8
_LOWEST = 0.05
_USUAL_HIGHEST = 2.8
_HIGHEST = 6.0
MIN_MERIT = 0.9
_CLEAR_LEAD = 0.3
_FACET_THICKNESS = 0.015
_SECTORS = 8
_SAME_TILT = np.radians(3)
_SAME_HEIGHT = 0.15
# What no fit can see: the vehicle's load, an error that all beams' elevations share, and the range offset.
_TILT_SIGMA = np.radians(0.03)
_ELEVATION_SIGMA = np.radians(0.04)
_RANGE_SIGMA = 0.015
# What is assumed of the user's own measurements.
TAPE_SIGMA = 0.01
YAW_SIGMA = np.radians(0.5)
_GIVE_GUESS = "Give the LiDAR a 'guess' with its rough roll and pitch on the vehicle"


@dataclass(frozen=True, eq=False)
class GroundPlane:
    """``up`` is a unit vector in the LiDAR's frame; ``covariance`` is 4x4, over ``up`` and then ``height``."""

    up: Floats
    height: float
    covariance: Floats


@dataclass(frozen=True, eq=False)
class BaseFit:
    """``base_from_lidar`` is None where no ground was found. ``covariance`` is over a step of it."""

    base_from_lidar: Transform | None
    covariance: Floats | None
    ground: GroundPlane | None
    findings: list[Finding]

    def estimate(self, lidar: str) -> Estimate:
        if self.base_from_lidar is None:
            return Estimate(findings=self.findings)
        tree = FrameTree(BASE_LINK, {lidar: Joint(BASE_LINK, self.base_from_lidar)}, self.covariance)
        return Estimate(tree, findings=self.findings)


def fit_base(name: str, clouds: Sequence[Floats], spec: BaseLinkSpec, up: Floats | None = None) -> BaseFit:
    """Height, roll and pitch from the ground in the LiDAR's corrected ``clouds``, and the rest from ``spec``."""
    ground, findings = find_ground(name, clouds, up)
    if ground is None:
        return BaseFit(None, None, None, findings)
    if abs(ground.up[0]) > np.cos(np.radians(5)):
        message = f"The x axis of '{name}' is vertical, so base_link.yaw_deg cannot say which way it faces."
        advice = "Take base_link from another LiDAR, or declare it under 'frames'."
        findings.append(Finding("failure", "base_yaw_undefined", message, advice))
    message = (
        f"'{name}' is {ground.height:.3f} m above the ground. The x, y and yaw of base_link are yours, "
        f"and are taken to be good to {TAPE_SIGMA * 100:g} cm and {np.degrees(YAW_SIGMA):g} deg."
    )
    findings.append(Finding("note", "base_from_ground", message))
    return BaseFit(*base_on(ground, spec, np.diag([YAW_SIGMA, TAPE_SIGMA, TAPE_SIGMA]) ** 2), ground, findings)


def base_on(ground: GroundPlane, spec: BaseLinkSpec, planar: Floats) -> tuple[Transform, Floats]:
    """base_from_lidar and its covariance. ``planar`` is that of the spec's yaw, x and y."""

    def pose(values: Floats) -> Transform:
        x, y, z, height = values
        rpy = np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z)), np.radians(spec.yaw_deg)
        return Transform.from_rpy(rpy, (spec.x, spec.y, height - spec.height_above_ground))

    values = np.append(ground.up, ground.height)
    base_from_lidar = pose(values)
    jacobian = np.column_stack([local_coordinates(base_from_lidar, pose(values + 1e-6 * e)) / 1e-6 for e in np.eye(4)])
    covariance = jacobian @ ground.covariance @ jacobian.T
    covariance[2:5, 2:5] += planar
    return base_from_lidar, covariance


def find_ground(
    name: str, clouds: Sequence[Floats], up: Floats | None = None
) -> tuple[GroundPlane | None, list[Finding]]:
    """The ground at any mounting angle. ``up``, in the LiDAR's frame, need only be right to about 45 degrees."""
    picks = scattered_picks(len(clouds), MAX_SCANS)
    seen = [found for index in picks if (found := _ground_in(Surfaces.of(clouds[index], _FARTHEST), up))]
    if not seen:
        message = f"No ground was found in the scans of '{name}'."
        advice = f"Record on open, level ground. {_GIVE_GUESS}, or declare base_link under 'frames'."
        return None, [Finding("failure", "no_ground", message, advice)]

    values = np.array([[*ground.up, ground.height] for ground, _ in seen])
    tilts, heights = values[:, :3] @ values[:, :3].T, np.abs(values[:, 3, None] - values[:, 3])
    alike = (tilts > np.cos(_SAME_TILT)) & (heights < _SAME_HEIGHT)
    agreed = np.flatnonzero(alike[alike.sum(axis=1).argmax()])
    mean = values[agreed].mean(axis=0)
    # The scans of a parked vehicle share their errors, so those do not shrink with their number.
    covariance = np.mean([seen[index][0].covariance for index in agreed], axis=0)
    covariance += (values[agreed] - mean).T @ (values[agreed] - mean) / len(agreed) / max(len(agreed) - 1, 1)
    ground = GroundPlane(unit(mean[:3]), float(mean[3]), covariance)

    findings = []
    if 2 * len(agreed) <= len(seen) or np.median([seen[index][1] for index in agreed]) < _CLEAR_LEAD:
        message = f"More than one plane in the scans of '{name}' may be the ground."
        advice = f"{_GIVE_GUESS}." if up is None else "Record on open, level ground."
        findings.append(Finding("failure", "ground_ambiguous", message, advice))
    elif up is None and ground.up[2] < np.cos(np.radians(30)):
        tilt_deg = np.degrees(np.arccos(ground.up[2]))
        message = f"The plane taken for the ground puts the z axis of '{name}' {tilt_deg:.0f} deg from upright."
        findings.append(Finding("warning", "ground_tilted", message, f"Check that it is mounted so. {_GIVE_GUESS}."))
    if (tilt_sigma_deg := np.degrees(np.sqrt(np.trace(covariance[:3, :3])))) > 0.3:
        message = f"The ground fixes the roll and pitch of '{name}' only to {tilt_sigma_deg:.1f} deg."
        findings.append(Finding("warning", "ground_uneven", message, "Record on a wider, more even floor."))
    return ground, findings


def _ground_in(surfaces: Surfaces, up: Floats | None) -> tuple[GroundPlane, float] | None:
    """The likeliest plane of one scan, and its lead over the best that faces another way."""
    planes = large_planes(surfaces)
    bounds = [plane for plane in planes if (plane.heights(surfaces.points) < -0.3).mean() < 0.12]
    things = np.ones(len(surfaces.points), bool)
    for plane in bounds:
        things &= plane.heights(surfaces.points) > 0.15
    rated = [(_merit(plane, surfaces, surfaces.points[things], up), plane) for plane in bounds]
    merit, best = max(rated, key=lambda entry: entry[0], default=(-np.inf, None))
    if best is None or merit < MIN_MERIT:
        return None
    rival = max((other for other, plane in rated if plane.normal @ best.normal < 0.9), default=-np.inf)
    return _fit(surfaces, best), merit - rival


def _merit(plane: LargePlane, surfaces: Surfaces, things: Floats, up: Floats | None) -> float:
    """Unlike a wall or a ceiling, the ground is near, wide, and has things standing on it."""
    agreement = plane.normal[2] if up is None else plane.normal @ unit(up)
    if not _LOWEST < plane.distance < _HIGHEST or (up is not None and agreement < np.cos(np.radians(55))):
        return -np.inf
    standing = np.exp(-plane.heights(things) / 1.5).sum() / (len(things) + 20)
    area = len(one_per_voxel(surfaces.points[plane.members] @ plane_axes(plane.normal)[:, :2], 1.0))
    # With no hint, that most LiDARs stand upright only breaks a tie.
    upright = (0.6 if up is None else 2) * max(agreement, 0)
    return float(3 * standing + 0.35 * np.log(area / 20) + upright - max(plane.distance - _USUAL_HIGHEST, 0))


def _fit(surfaces: Surfaces, plane: LargePlane) -> GroundPlane:
    """The facet of the ground that is nearest to the vehicle: a road's two halves differ by degrees."""
    axes = plane_axes(plane.normal)
    level = surfaces.flat & (surfaces.normals @ plane.normal > np.cos(np.radians(15)))
    x, y, z = (surfaces.points[level & (np.abs(plane.heights(surfaces.points)) < 0.25)] @ axes).T
    slopes, radii = np.column_stack([x, y, np.ones(len(x))]), np.hypot(x, y)
    nearness = 1 / (1 + (radii / 5) ** 3)
    # Each direction has one vote, cast by its innermost points: a pavement may line up with the road's far half.
    directions = ((np.arctan2(y, x) + np.pi) / np.radians(10)).astype(int)
    inwardness = (1 + radii) ** -8.0
    votes = inwardness / np.bincount(directions, inwardness)[directions] * np.sqrt(nearness)
    fitted, weights = _facet(slopes, z, votes, nearness)

    def response(values: Floats, weights: Floats = weights) -> Floats:
        return np.linalg.lstsq((slopes.T * weights) @ slopes, (slopes.T * weights) @ values)[0]

    # A jackknife over sectors, as a floor's bumps are shared by all the points on them.
    order = np.argsort(np.arctan2(y, x))
    sectors = (np.cumsum(weights[order]) / weights.sum() * _SECTORS * (1 - 1e-9)).astype(int)[np.argsort(order)]
    refits = np.array([response(z, weights * (sectors != sector)) for sector in range(_SECTORS)])
    covariance = (_SECTORS - 1) * np.cov(refits.T, bias=True) + np.diag([_TILT_SIGMA**2, _TILT_SIGMA**2, 0])
    errors = [response(_ELEVATION_SIGMA * radii), response(_RANGE_SIGMA * z / np.hypot(radii, z))]
    # The ground under the vehicle is not seen, and may belong to another facet.
    rest = nearness * (np.abs(z - slopes @ fitted) > 2 * _FACET_THICKNESS)
    if np.count_nonzero(rest) > 30:
        other, other_weights = _facet(slopes, z, rest, rest)
        if (share := other_weights.sum() / (weights.sum() + other_weights.sum())) > 0.05:
            tilt = np.sqrt(share) * (other - fitted)[:2]
            errors.append(np.append(tilt, np.linalg.norm(tilt)))
    covariance += np.transpose(errors) @ errors

    normal = axes @ [-fitted[0], -fitted[1], 1]
    jacobian = np.zeros((4, 3))
    jacobian[:3, :2], jacobian[3, 2] = -axes[:, :2], -1
    return GroundPlane(unit(normal), float(-fitted[2] / np.linalg.norm(normal)), jacobian @ covariance @ jacobian.T)


def _facet(slopes: Floats, z: Floats, votes: Floats, nearness: Floats) -> tuple[Floats, Floats]:
    """The plane ``z = slopes @ fitted`` that wins the most votes, and each point's weight in it."""
    draws = np.random.default_rng(0).choice(len(z), (200, 3), p=votes / votes.sum())
    trials = (np.linalg.pinv(slopes[draws]) @ z[draws, None])[..., 0]
    voters = draws.ravel()
    fitted = trials[(np.abs(trials @ slopes[voters].T - z[voters]) < _FACET_THICKNESS).sum(axis=1).argmax()]
    for _ in range(6):
        weights = nearness * np.maximum(1 - ((z - slopes @ fitted) / (2.5 * _FACET_THICKNESS)) ** 2, 0) ** 2
        fitted = np.linalg.lstsq((slopes.T * weights) @ slopes, (slopes.T * weights) @ z)[0]
    return fitted, weights
