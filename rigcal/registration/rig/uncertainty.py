"""The covariance of a solved rig's transforms, and what it means in an image."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, lever_arm_jacobian, pose_jacobian, rotation_adjoint
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.optim.normal_equations import Key, Layout, solve_symmetric
from rigcal.registration.intrinsics.uncertainty import dense_jacobian
from rigcal.registration.problem.nuisances import GLASS_ROTATION, GLASS_TRANSLATION
from rigcal.registration.problem.unknowns import LENS, POSE, RANGE_OFFSET, TIME_OFFSET, lens_jacobian, rays_over_image
from rigcal.registration.rig.assumptions import Assumptions
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import Fold, jackknife_of_poses
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.corners import CornerTerm

MIN_FOLDS = 5
MAX_POINTS = 300
# What glass leaves in a camera's pose, and the share of that which shows in the image.
GLASS_SIGMAS = np.r_[GLASS_ROTATION, GLASS_TRANSLATION]
GLASS_SEEN = 0.25
# The bundle adjustment's unknowns that a calibration keeps the covariance of, and their kinds there.
_KEPT_KINDS = {"camera": LENS, "time": TIME_OFFSET, "range_offset": RANGE_OFFSET}
# A lens imitates glass for points at this range in metres. Coefficients that are this nearly alike count as one.
_USUAL_RANGE = 10.0
_INDISTINCT = 1e-4


def star(model: RigModel, covariance: Floats | None) -> FrameTree:
    """Every sensor as a child of the first, whose pose the solve held still."""
    root, *others = model.poses
    return FrameTree(root, {name: Joint(root, model.transform(root, name)) for name in others}, covariance)


def noise_tree(fit: JointFit) -> FrameTree:
    """With the covariance that holds under these intrinsics."""
    keys = [("pose", name) for name in list(fit.model.poses)[1:]]
    return star(fit.model, fit.solution.covariance(keys) + consider_covariance(fit, keys))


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
    model, layout = fit.model, fit.solution.equations.layout
    root, *others = model.poses
    solved = [(POSE, name) for name in others] + [key for key in layout.columns if key[0] in _KEPT_KINDS]
    noise = fit.solution.covariance(solved)
    widening = dict(zip(others, _widening(noise, folds, model), strict=True))
    widening[root] = max(widening.values())
    factors = np.repeat([widening[name] for _, name in solved], [len(layout.columns[key]) for key in solved])
    noise = noise * np.outer(factors, factors)
    fit_errors = noise + consider_covariance(fit, solved)

    keys = solved + [("camera", name) for name in assumptions.given_lenses]
    columns = Layout({key: len(assumptions.layout.columns[key]) for key in keys}, 0, 0).columns
    covariance = assumptions.added_covariance(keys)
    covariance[: len(noise), : len(noise)] += fit_errors

    size = 6 * len(others)
    effective, cameras = np.eye(size, len(noise)), {}
    for name in (name for kind, name in solved if kind == "camera"):
        of_camera = columns["camera", name]
        effective[:, of_camera] = _moving_the_sensor(model, name) @ _as_pose_step(fit, name)
        cameras[name] = covariance[np.ix_(of_camera, of_camera)]
    tree, glass = _joint_tree(model, columns, covariance)
    in_images = effective @ fit_errors @ effective.T + GLASS_SEEN**2 * glass
    return RigUncertainty(tree, star(model, in_images), star(model, noise[:size, :size]), cameras)


def _joint_tree(model: RigModel, columns: Mapping[Key, Ints], covariance: Floats) -> tuple[FrameTree, Floats]:
    """The tree with the covariance of the lenses, clocks and range offsets too; and what glass adds to its joints'.

    A windshield's hundreds of knots are stood in for by the change of the lens that looks most like theirs.
    """
    blocks: dict[Key, Floats] = {}
    for (kind, name), indices in columns.items():
        is_glass = kind == "camera" and isinstance(model.cameras[name], WindshieldCamera)
        blocks[_KEPT_KINDS.get(kind, kind), name] = (
            _as_lens_change(model.cameras[name])[0] if is_glass else np.eye(len(indices))
        )
    jacobian = block_diag(*blocks.values())
    layout, size = Layout({key: len(block) for key, block in blocks.items()}, 0, 0), 6 * len(model.poses) - 6
    glass = np.zeros((layout.size, layout.size))
    for name, camera in model.cameras.items():
        if isinstance(camera, WindshieldCamera):
            response = np.zeros((layout.size, 6))
            response[:size] = _moving_the_sensor(model, name)
            if (LENS, name) in blocks:
                response[layout.columns[LENS, name]] = (1 - GLASS_SEEN) * _as_lens_change(camera)[1]
            glass += (response * GLASS_SIGMAS**2) @ response.T
    joints = star(model, None)
    sizes = {key: len(block) for key, block in blocks.items() if key[0] != POSE}
    whole = jacobian @ covariance @ jacobian.T + glass
    return FrameTree.with_whole_covariance(joints.root, joints.joints, sizes, whole), glass[:size, :size]


def _as_lens_change(camera: Camera) -> tuple[Floats, Floats]:
    """The lens's change that looks most like that of each of the camera's parameters, and like a step of its points."""
    points = _USUAL_RANGE * rays_over_image(camera)
    _, d_points, d_parameters = camera.linearize(points)
    by_lens = lens_jacobian(camera, points).reshape(2 * len(points), -1)
    scales = np.linalg.norm(by_lens, axis=0)
    imitate = np.linalg.pinv(by_lens / scales, _INDISTINCT) / scales[:, None]
    return imitate @ dense_jacobian(d_parameters), imitate @ pose_jacobian(d_points, points).reshape(-1, 6)


def _moving_the_sensor(model: RigModel, name: str) -> Floats:
    """(6 for each joint, 6): the joints' change with a step of one sensor, along its own axes."""
    root, *others = model.poses
    if name == root:
        return np.vstack([-lever_arm_jacobian(model.poses[other].translation) for other in others])
    return np.vstack([rotation_adjoint(model.poses[name].rotation) * (other == name) for other in others])


def consider_covariance(fit: JointFit, keys: Sequence[Key]) -> Floats:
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
