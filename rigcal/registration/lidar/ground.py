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
from rigcal.optim.jackknife import widened
from rigcal.optim.shape_fits import fit_plane_to_heights
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.ground_plane import GroundPlane, ground_covariance
from rigcal.registration.lidar.surfaces import LargePlane, Surfaces, large_planes
from rigcal.registration.problem.nuisances import STATED_POSITION, STATED_YAW
from rigcal.verdict import Finding

# Of the yaw, x and y that the user gives.
STATED_SIGMAS = np.array([STATED_YAW, STATED_POSITION, STATED_POSITION])
_FARTHEST = 20.0
MAX_SCANS = 8
# A LiDAR's height over the ground, in metres.
_LOWEST = 0.05
_USUAL_HIGHEST = 2.8
_HIGHEST = 6.0
# The ground bounds the scene: under this share of it lies this many metres below. Things stand this far above it.
MAX_SHARE_BELOW = 0.12
_BELOW = 0.3
_ABOVE = 0.15
# A plane needs this merit, and this lead over any whose normal has under this cosine with its own.
MIN_MERIT = 0.9
_CLEAR_LEAD = 0.3
_OTHER_WAY = 0.9
# The ground's facets lie within this angle and these metres of its large plane, and are this thick.
_FACET_ANGLE = np.radians(15)
_FACET_HEIGHT = 0.25
_FACET_THICKNESS = 0.015
_FACET_CUTOFF = 2.5 * _FACET_THICKNESS
_FACET_TRIALS = 200
# A point this many metres away counts half. Each direction of this width has one vote.
_NEAR = 5.0
_VOTING_ANGLE = np.radians(10)
# A second facet counts with this many points, and this share of the weight.
MIN_FACET_POINTS = 30
MIN_FACET_SHARE = 0.05
_SECTORS = 8
# Two scans show the same ground within these.
_SAME_TILT = np.radians(3)
_SAME_HEIGHT = 0.15
# A warning is given past this angle from upright, and this sigma of the tilt.
MAX_USUAL_TILT = np.radians(30)
MAX_TILT_SIGMA_DEG = 0.3
# A unit vector has no variance along itself, which this stands in for.
_RIDGE = 1e-12
_GIVE_GUESS = "Give the LiDAR a 'guess' with its rough roll and pitch on the vehicle"
# A plane's merit grows with the things that stand within about this height of it, with the log of its area over this
# many square metres, and with how upright it leaves the LiDAR. With no hint, that last only breaks a tie.
_STANDING_HEIGHT = 1.5
_USUAL_AREA = 20
_STANDING_WEIGHT = 3
_AREA_WEIGHT = 0.35
_UPRIGHT_WEIGHT = 0.6
_HINT_WEIGHT = 2
MAX_HINT_ANGLE = np.radians(55)
# So many things count as far off at the start, so that a few cannot make a large share.
_PRIOR_THINGS = 20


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
        f"and are taken to be good to {STATED_POSITION * 100:g} cm and {np.degrees(STATED_YAW):g} deg."
    )
    findings.append(Finding("note", "base_from_ground", message))
    return BaseFit(*base_on(ground, spec, np.diag(STATED_SIGMAS**2)), ground, findings)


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
    between_scans = np.cov(values[agreed].T, bias=True) / max(len(agreed) - 1, 1)
    covariance = widened(covariance + _RIDGE * np.eye(4), between_scans)
    ground = GroundPlane(unit(mean[:3]), float(mean[3]), covariance)

    findings = []
    if 2 * len(agreed) <= len(seen) or np.median([seen[index][1] for index in agreed]) < _CLEAR_LEAD:
        message = f"More than one plane in the scans of '{name}' may be the ground."
        advice = f"{_GIVE_GUESS}." if up is None else "Record on open, level ground."
        findings.append(Finding("failure", "ground_ambiguous", message, advice))
    elif up is None and ground.up[2] < np.cos(MAX_USUAL_TILT):
        tilt_deg = np.degrees(np.arccos(ground.up[2]))
        message = f"The plane taken for the ground puts the z axis of '{name}' {tilt_deg:.0f} deg from upright."
        findings.append(Finding("warning", "ground_tilted", message, f"Check that it is mounted so. {_GIVE_GUESS}."))
    if (tilt_sigma_deg := np.degrees(np.sqrt(np.trace(covariance[:3, :3])))) > MAX_TILT_SIGMA_DEG:
        message = f"The ground fixes the roll and pitch of '{name}' only to {tilt_sigma_deg:.1f} deg."
        findings.append(Finding("warning", "ground_uneven", message, "Record on a wider, more even floor."))
    return ground, findings


def _ground_in(surfaces: Surfaces, up: Floats | None) -> tuple[GroundPlane, float] | None:
    """The likeliest plane of one scan, and its lead over the best that faces another way."""
    planes = large_planes(surfaces)
    bounds = [plane for plane in planes if (plane.heights(surfaces.points) < -_BELOW).mean() < MAX_SHARE_BELOW]
    things = np.ones(len(surfaces.points), bool)
    for plane in bounds:
        things &= plane.heights(surfaces.points) > _ABOVE
    rated = [(_merit(plane, surfaces, surfaces.points[things], up), plane) for plane in bounds]
    merit, best = max(rated, key=lambda entry: entry[0], default=(-np.inf, None))
    if best is None or merit < MIN_MERIT:
        return None
    rival = max((other for other, plane in rated if plane.normal @ best.normal < _OTHER_WAY), default=-np.inf)
    return _fit(surfaces, best), merit - rival


def _merit(plane: LargePlane, surfaces: Surfaces, things: Floats, up: Floats | None) -> float:
    """Unlike a wall or a ceiling, the ground is near, wide, and has things standing on it."""
    agreement = plane.normal[2] if up is None else plane.normal @ unit(up)
    if not _LOWEST < plane.distance < _HIGHEST or (up is not None and agreement < np.cos(MAX_HINT_ANGLE)):
        return -np.inf
    standing = np.exp(-plane.heights(things) / _STANDING_HEIGHT).sum() / (len(things) + _PRIOR_THINGS)
    area = len(one_per_voxel(surfaces.points[plane.members] @ plane_axes(plane.normal)[:, :2], 1.0))
    upright = (_UPRIGHT_WEIGHT if up is None else _HINT_WEIGHT) * max(agreement, 0)
    too_high = max(plane.distance - _USUAL_HIGHEST, 0)
    return float(_STANDING_WEIGHT * standing + _AREA_WEIGHT * np.log(area / _USUAL_AREA) + upright - too_high)


def _fit(surfaces: Surfaces, plane: LargePlane) -> GroundPlane:
    """The facet of the ground that is nearest to the vehicle: a road's two halves differ by degrees."""
    axes = plane_axes(plane.normal)
    level = surfaces.flat & (surfaces.normals @ plane.normal > np.cos(_FACET_ANGLE))
    points = surfaces.points[level & (np.abs(plane.heights(surfaces.points)) < _FACET_HEIGHT)] @ axes
    radii, azimuths = np.hypot(points[:, 0], points[:, 1]), np.arctan2(points[:, 1], points[:, 0])
    nearness = 1 / (1 + (radii / _NEAR) ** 3)
    # Each direction has one vote, cast by its innermost points: a pavement may line up with the road's far half.
    directions = ((azimuths + np.pi) / _VOTING_ANGLE).astype(int)
    inwardness = (1 + radii) ** -8.0
    votes = inwardness / np.bincount(directions, inwardness)[directions] * np.sqrt(nearness)
    facet, weights = _facet(points, votes, nearness)

    order = np.argsort(azimuths)
    sectors = (np.cumsum(weights[order]) / weights.sum() * _SECTORS).astype(int)[np.argsort(order)]
    covariance = ground_covariance(points, weights, np.minimum(sectors, _SECTORS - 1), radii)
    # The ground under the vehicle is not seen, and may belong to another facet.
    rest = nearness * (np.abs(points[:, 2] - points[:, :2] @ facet[:2] - facet[2]) > 2 * _FACET_THICKNESS)
    if np.count_nonzero(rest) > MIN_FACET_POINTS:
        other, other_weights = _facet(points, rest, rest)
        if (share := other_weights.sum() / (weights.sum() + other_weights.sum())) > MIN_FACET_SHARE:
            tilt = np.sqrt(share) * (other - facet)[:2]
            error = np.append(tilt, np.linalg.norm(tilt))
            covariance += np.outer(error, error)
    return GroundPlane.of(axes, facet, covariance)


def _facet(points: Floats, votes: Floats, nearness: Floats) -> tuple[Floats, Floats]:
    """The plane z = a x + b y + c that wins the most votes, and each point's weight in it."""
    draws = points[np.random.default_rng(0).choice(len(points), (_FACET_TRIALS, 3), p=votes / votes.sum())]
    design, heights = np.dstack([draws[..., :2], np.ones(draws.shape[:2])]), draws[..., 2]
    trials = (np.linalg.pinv(design) @ heights[..., None])[..., 0]
    inliers = np.abs(trials @ design.reshape(-1, 3).T - heights.ravel()) < _FACET_THICKNESS
    return fit_plane_to_heights(trials[inliers.sum(axis=1).argmax()], points, nearness, _FACET_CUTOFF)
