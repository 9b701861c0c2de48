"""The covariance of a solved rig's transforms, and what it means in an image."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, lever_arm_jacobian, pose_jacobian, rotation_adjoint
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.optim.normal_equations import Key, solve_symmetric
from rigcal.registration.intrinsics.uncertainty import dense_jacobian
from rigcal.registration.problem.nuisances import GLASS_ROTATION, GLASS_TRANSLATION
from rigcal.registration.rig.assumptions import Assumptions
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import Fold, jackknife_of_poses
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.corners import CornerTerm

MIN_FOLDS = 5
MAX_POINTS = 300
# What glass leaves in a camera's pose, and the share of that which shows in the image.
_GLASS_SIGMAS = np.r_[GLASS_ROTATION, GLASS_TRANSLATION]
_GLASS_SEEN = 0.25


def star(model: RigModel, covariance: Floats) -> FrameTree:
    """Every sensor as a child of the first, whose pose the solve held still."""
    root, *others = model.poses
    return FrameTree(root, {name: Joint(root, model.transform(root, name)) for name in others}, covariance)


def noise_tree(fit: JointFit) -> FrameTree:
    """With the covariance that holds under these intrinsics."""
    keys = [("pose", name) for name in list(fit.model.poses)[1:]]
    return star(fit.model, fit.solution.covariance(keys) + _consider_covariance(fit, keys))


@dataclass(frozen=True, eq=False)
class RigUncertainty:
    """``tree`` has the covariance of the transforms, and ``effective`` that of their effect on the images.

    They differ by the lenses: a camera's rotation and a shift of its principal point or glass cancel in the image.
    ``repeatable`` leaves out what a second recording of the same rig would share. ``cameras`` holds the
    covariance of each fitted camera's parameters.
    """

    tree: FrameTree
    effective: FrameTree
    repeatable: FrameTree
    cameras: Mapping[str, Floats]


def rig_uncertainty(fit: JointFit, folds: Sequence[Fold], assumptions: Assumptions) -> RigUncertainty:
    model = fit.model
    root, *others = model.poses
    columns = fit.solution.equations.layout.columns
    fitted = [name for name in model.cameras if ("camera", name) in columns]
    keys = [*(("pose", name) for name in others), *(("camera", name) for name in fitted)]
    noise = fit.solution.covariance(keys)
    widening = dict(zip(others, _widening(noise, folds, model), strict=True))
    widening[root] = max(widening.values())
    factors = np.repeat([widening[name] for _, name in keys], [len(columns[key]) for key in keys])
    noise = noise * np.outer(factors, factors)
    own_errors = noise + _consider_covariance(fit, keys)
    covariance = own_errors + assumptions.added_covariance(keys)

    size = 6 * len(others)
    effective, start, cameras = np.eye(size, len(covariance)), size, {}
    for name in fitted:
        own = slice(start, start := start + len(columns["camera", name]))
        effective[:, own] = _moving_the_sensor(model, name) @ _as_pose_step(fit, name)
        cameras[name] = covariance[own, own]
    glass = np.zeros((size, size))
    for name in (name for name, camera in model.cameras.items() if isinstance(camera, WindshieldCamera)):
        response = _moving_the_sensor(model, name) * _GLASS_SIGMAS
        glass += response @ response.T
    trees = covariance[:size, :size] + glass, effective @ own_errors @ effective.T + _GLASS_SEEN**2 * glass
    return RigUncertainty(star(model, trees[0]), star(model, trees[1]), star(model, noise[:size, :size]), cameras)


def _moving_the_sensor(model: RigModel, name: str) -> Floats:
    """(6 for each joint, 6): the joints' change with a step of one sensor, along its own axes."""
    root, *others = model.poses
    if name == root:
        return np.vstack([-lever_arm_jacobian(model.poses[other].translation) for other in others])
    return np.vstack([rotation_adjoint(model.poses[name].rotation) * (other == name) for other in others])


def _consider_covariance(fit: JointFit, keys: Sequence[Key]) -> Floats:
    """What the held numbers add (Schmidt's consider covariance): K S K^T, where K is the result's change with them."""
    equations = fit.solution.equations
    rows = equations.layout.indices(keys)
    added = np.zeros((len(rows), len(rows)))
    for key, sigmas in fit.model.considered.items():
        # Moving a prior's mean moves the result by the covariance with that number, times the prior's precision.
        response = equations.global_covariance[np.ix_(rows, equations.layout.columns[key])] * sigmas / HELD_SIGMA**2
        added += response @ response.T
    return added


def pixel_sigma(camera: Camera, camera_from_other: Transform, covariance: Floats, distance: float) -> float:
    """RMS over the image of how far a point of the other frame, at this range, lands from its true pixel."""
    rays = camera.unproject(pixel_grid(camera.image_size, 9).reshape(-1, 2))
    points = distance * rays[np.isfinite(rays).all(axis=1)]
    jacobians = pose_jacobian(camera.linearize(points, False).d_points, points - camera_from_other.translation)
    return float(np.sqrt(np.einsum("nij,jk,nik->", jacobians, covariance, jacobians) / len(points)))


def _widening(covariance: Floats, folds: Sequence[Fold], model: RigModel) -> list[float]:
    """By how much each sensor's answer moves more between folds than the noise model allows."""
    root, *others = model.poses
    factors = []
    for index, name in enumerate(others):
        stated = covariance[6 * index : 6 * index + 6, 6 * index : 6 * index + 6]
        seen = jackknife_of_poses(folds, model, [(root, name)]) if len(folds) >= MIN_FOLDS else stated
        factors.append(max(1.0, float(np.sqrt(np.trace(solve_symmetric(stated, seen)) / 6))))
    return factors


def _as_pose_step(fit: JointFit, name: str) -> Floats:
    """(6, K): the step of a camera, along its own axes, that looks most like a change of each of its parameters."""
    (term,) = (term for term in fit.problem.terms_of(CornerTerm) if term.sensor == name)
    seen = term.points_in_camera(fit.problem.state)
    near = seen[:: len(seen) // MAX_POINTS + 1]
    points = np.vstack([near, 10 * near])
    _, d_points, d_parameters = fit.model.cameras[name].linearize(points)
    return -np.linalg.lstsq(pose_jacobian(d_points, points).reshape(-1, 6), dense_jacobian(d_parameters))[0]
