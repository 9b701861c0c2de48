"""The covariance of a solved rig's transforms, and what it means in an image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, lever_arm_jacobian, pose_jacobian, rotation_adjoint
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.optim.normal_equations import Key, solve_symmetric
from rigcal.registration.intrinsics.uncertainty import dense_jacobian
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import Fold, jackknife_covariance
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.corners import CornerTerm

MIN_FOLDS = 5
MAX_POINTS = 300


def star(model: RigModel, covariance: Floats) -> FrameTree:
    """Every sensor as a child of the first, whose pose the solve held still."""
    root, *others = model.poses
    return FrameTree(root, {name: Joint(root, model.transform(root, name)) for name in others}, covariance)


def joint_trees(fit: JointFit, folds: Sequence[Fold]) -> tuple[FrameTree, FrameTree]:
    """The tree with the covariance of its transforms, and with that of their effect on the images.

    They differ where intrinsics were fitted: a camera's turn and a shift of its principal point or glass cancel in the
    image, so each alone is far less certain than where a point lands.
    """
    model = fit.model
    root, *others = model.poses
    fitted = [name for name in model.cameras if ("camera", name) in fit.solution.equations.layout.columns]
    keys = [*(("pose", name) for name in others), *(("camera", name) for name in fitted)]
    covariance, considered = fit.solution.covariance(keys), _consider_covariance(fit, keys)
    size = 6 * len(others)
    widen = np.repeat(_widening(covariance, folds, model), 6)
    own = np.eye(size, len(covariance)) * widen[:, None]

    effective, start = own.copy(), size
    for name in fitted:
        turn = rotation_adjoint(model.poses[name].rotation) @ _as_pose_step(fit, name)
        columns, start = slice(start, start + turn.shape[1]), start + turn.shape[1]
        for index, other in enumerate(others):
            rows = slice(6 * index, 6 * index + 6)
            if other == name:
                effective[rows, columns] += turn * widen[rows, None]
            elif name == root:
                effective[rows, columns] -= (
                    lever_arm_jacobian(model.poses[other].translation) @ turn * widen[rows, None]
                )
    plain = [matrix / widen[:, None] for matrix in (own, effective)]
    tree, seen = (
        star(model, matrix @ covariance @ matrix.T + unwidened @ considered @ unwidened.T)
        for matrix, unwidened in zip((own, effective), plain, strict=True)
    )
    return tree, seen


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
        seen = jackknife_covariance(folds, model, [(root, name)]) if len(folds) >= MIN_FOLDS else stated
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
