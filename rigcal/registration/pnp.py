"""PnP: a board's pose from its corners, through any camera model. It works on rays, so also past 180 degrees."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, unit
from rigcal.geometry.transform import nearest_rotation
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import State
from rigcal.optim.losses import geman_mcclure_weight
from rigcal.optim.normal_equations import Layout, NormalEquations
from rigcal.registration.reprojection import ReprojectionTerm
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage

Sighting = tuple[Board, BoardInImage]
# Corners are weighed as if this noisy, in pixels, until a fit says how noisy they are.
_ASSUMED_SIGMA = 0.5
# The linear fit is reweighted once, with a loss that bends at this many median residuals. With one corner in 16
# astray, Geman-McClure's leaves 0.15 deg where Cauchy's leaves 0.23.
_LOSS_MEDIANS = 3
# Marquardt's damping at first, and its factors after a good and a bad step.
_FIRST_DAMPING = 1e-6
_RELAXED = 0.1
_TIGHTENED = 30
# A view has settled once a step changes its cost by under this share. A smaller cost than the least counts as that.
_SETTLED_SHARE = 1e-4
_LEAST_COST = 1e-3


def fixes_a_pose(board: Board, seen: BoardInImage) -> bool:
    """Whether there are four corners or more, off one line on the board and in the image."""
    if len(seen.ids) < 4 or not np.isfinite(seen.pixels).all():
        return False
    both = np.array([board.points[seen.ids, :2], seen.pixels])
    both -= both.mean(axis=1, keepdims=True)
    moments = both.transpose(0, 2, 1) @ both
    return bool((np.linalg.det(moments) > 1e-4 * np.einsum("kii->k", moments) ** 2).all())


def estimate_board_poses(camera: Camera, sightings: Sequence[Sighting], steps: int = 30) -> Floats:
    """(V, 4, 4) camera_from_board; NaN where the corners cannot fix it."""
    poses = np.full((len(sightings), 4, 4), np.nan)
    usable = [index for index, sighting in enumerate(sightings) if fixes_a_pose(*sighting)]
    if usable:
        points, pixels = padded_corners([sightings[index] for index in usable])
        poses[usable] = poses_from_rays(points, camera.unproject(pixels))
    found = np.flatnonzero(np.isfinite(poses).all(axis=(1, 2)))
    if len(found):
        # A small or far board looks much the same tilted either way, so both tilts are tried.
        starts = np.concatenate([poses[found], _tilted_the_other_way(poses[found])])
        polished, costs = _polish(camera, [sightings[index] for index in found.tolist()] * 2, starts, steps)
        poses[found] = polished.reshape(2, -1, 4, 4)[costs.reshape(2, -1).argmin(axis=0), np.arange(len(found))]
    return poses


def padded_corners(sightings: Sequence[Sighting], most: int = 64) -> tuple[Floats, Floats]:
    """(V, N, 3) board points and (V, N, 2) pixels, thinned or repeated to one length."""
    count = min(most, max(len(seen.ids) for _, seen in sightings))
    picks = [np.arange(count) * len(seen.ids) // count for _, seen in sightings]
    points = [board.points[seen.ids[pick]] for (board, seen), pick in zip(sightings, picks, strict=True)]
    return np.array(points), np.array([seen.pixels[pick] for (_, seen), pick in zip(sightings, picks, strict=True)])


def poses_from_rays(points: Floats, rays: Floats) -> Floats:
    """A linear (V, 4, 4) camera_from_board from (V, N, 3) flat points and their unit rays, which may hold NaN."""
    valid = np.isfinite(rays[..., 0])
    weights = valid / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    rays = np.where(valid[..., None], rays, (0, 0, 1))
    centres = np.einsum("vn,vni->vi", weights, points)
    flat = (points - centres[:, None])[..., :2]
    # Looking straight at each board turns any lens into a narrow pinhole.
    facing = _facing(unit(np.einsum("vn,vni->vi", weights, rays) + np.array([0, 0, 1e-9])))
    rotated = rays @ facing.transpose(0, 2, 1)
    plane = rotated[..., :2] / np.maximum(rotated[..., 2:], 0.05)
    homographies = _homographies(flat, plane, weights)
    mapped = flat @ homographies[..., :2].transpose(0, 2, 1) + homographies[:, None, :, 2]
    residuals = np.linalg.norm(mapped[..., :2] / np.maximum(mapped[..., 2:], 1e-6) - plane, axis=2)
    scales = _LOSS_MEDIANS * np.median(residuals, axis=1, keepdims=True) + 1e-12
    weights = weights * geman_mcclure_weight(residuals**2, scales)
    poses = np.tile(np.eye(4), (len(points), 1, 1))
    poses[:, :3] = facing.transpose(0, 2, 1) @ _poses_from_homographies(_homographies(flat, plane, weights))
    poses[:, :3, 3] -= np.einsum("vij,vj->vi", poses[:, :3, :3], centres)
    poses[valid.sum(axis=1) < 4] = np.nan
    return poses


def _polish(camera: Camera, sightings: Sequence[Sighting], starts: Floats, steps: int) -> tuple[Floats, Floats]:
    """The nearest best poses and their robust costs. Each view has its own damping, so that none holds up another."""
    boards = list(dict.fromkeys(board for board, _ in sightings))
    numbered = [(view, boards.index(board), seen) for view, (board, seen) in enumerate(sightings)]
    term = ReprojectionTerm("", camera, boards, numbered, _ASSUMED_SIGMA)
    state, layout = State({}, {}, starts), Layout({}, len(starts), 6)
    damping = np.full(len(starts), _FIRST_DAMPING)
    unsettled: Bools = np.ones(len(starts), bool)
    for _ in range(steps):
        rows = term.evaluate(state, True)
        costs = np.bincount(term.views, rows.costs())
        trial = state.retracted(layout, np.zeros(0), NormalEquations.of([rows], layout).local_step(damping))
        gains = costs - np.bincount(term.views, term.evaluate(trial, False).costs())
        better = gains > 0
        state = State({}, {}, np.where(better[:, None, None], trial.local_poses, state.local_poses))
        costs = np.where(better, costs - gains, costs)
        damping = damping * np.where(better, _RELAXED, _TIGHTENED)
        unsettled &= np.abs(gains) > _SETTLED_SHARE * (costs + _LEAST_COST)
        if not unsettled.any():
            break
    return state.local_poses, costs.astype(float)


def _facing(directions: Floats) -> Floats:
    """Rotations that take each direction to z."""
    helper = np.eye(3)[np.abs(directions).argmin(axis=1)]
    across = unit(np.cross(helper, directions))
    return np.stack([across, np.cross(directions, across), directions], axis=1)


def _homographies(flat: Floats, plane: Floats, weights: Floats) -> Floats:
    """With the last entry at one, which is safe since each board's centre is in front of its narrow pinhole."""
    lifted = np.concatenate([flat, np.ones_like(flat[..., :1])], axis=2)
    design = np.zeros((*flat.shape[:2], 2, 9))
    design[:, :, 0, :3] = design[:, :, 1, 3:6] = lifted
    design[..., 6:] = -plane[..., None] * lifted[:, :, None]
    design = (design * np.sqrt(weights)[..., None, None]).reshape(len(flat), -1, 9)
    gram = design.transpose(0, 2, 1) @ design
    matrix = gram[:, :8, :8] * (1 + 1e-10 * np.eye(8)) + 1e-30 * np.eye(8)
    entries = np.linalg.solve(matrix, -gram[:, :8, 8:])[..., 0]
    return np.column_stack([entries, np.ones(len(flat))]).reshape(-1, 3, 3)


def _poses_from_homographies(homographies: Floats) -> Floats:
    """(V, 3, 4). The tilt's size is read from foreshortening, and only its sign from the much noisier perspective."""
    facing = _facing(unit(homographies[..., 2]))
    local = facing @ homographies
    affine = local[:, :2, :2]
    _, scales, directions = np.linalg.svd(affine)
    largest = np.maximum(scales[:, :1], 1e-12)
    rise = directions[:, 1] * np.sqrt(1 - (scales[:, 1:] / largest) ** 2)
    rise *= np.where(np.einsum("vi,vi->v", rise, local[:, 2, :2]) < 0, -1, 1)[:, None]
    x_axes, y_axes = np.concatenate([affine / largest[..., None], rise[:, None]], axis=1).transpose(2, 0, 1)
    rotations = nearest_rotation(np.stack([x_axes, y_axes, np.cross(x_axes, y_axes)], axis=2))
    return facing.transpose(0, 2, 1) @ np.concatenate([rotations, local[..., 2:] / largest[..., None]], axis=2)


def _tilted_the_other_way(poses: Floats) -> Floats:
    half_turns = Rotation.from_rotvec(np.pi * unit(poses[:, :3, 3])).as_matrix()
    other = poses.copy()
    other[:, :3, :3] = half_turns @ poses[:, :3, :3] * (-1, -1, 1)
    return other
