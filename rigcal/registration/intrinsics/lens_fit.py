"""Fitting a lens: a start that needs no focal guess, and the step from one model to another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats, golden_sequence
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.conversion import imitate
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.optim.least_squares import Prior
from rigcal.registration.intrinsics.adjustment import Adjustment, SeenBoard
from rigcal.registration.pnp import estimate_board_poses, padded_corners, poses_from_rays
from rigcal.targets.board import Board

_START_VIEWS = 12
_START_CORNERS = 24
# Focal lengths to try, in half diagonals of the image: from a circular fisheye to a long lens.
_FOCALS = np.geomspace(0.25, 16, 15)
# The series of tan(a), which makes a fisheye lens a pinhole.
_PINHOLE_AS_FISHEYE = (1 / 3, 2 / 15, 17 / 315, 62 / 2835)
# The power of the radius that each coefficient multiplies, in the gain that it gives.
_ORDERS = {"k1": 2, "k2": 4, "k3": 6, "k4": 2, "k5": 4, "k6": 6, "a2": 2, "a3": 3, "a4": 4}
_SMALL_SIGMA = 0.1
# A fisheye sees its corners within this many radians of its axis.
MAX_FISHEYE_ANGLE = 2.6


def first_fit(name: str, image_size: tuple[int, int], boards: Sequence[Board], seen: Sequence[SeenBoard]) -> Adjustment:
    """A rough fisheye lens on a few thinned views. It can stand in for any lens, from long to past 180 degrees."""
    fuller = sorted(seen, key=lambda one: -len(one.corners.ids))[: max(3 * len(seen) // 4, _START_VIEWS)]
    few = [_thinned(fuller[at]) for at in np.unique(np.linspace(0, len(fuller) - 1, _START_VIEWS).astype(int))]
    points, pixels = padded_corners([(boards[one.board], one.corners) for one in few])
    camera, poses = _search_focal(image_size, points, pixels)
    return Adjustment(name, boards, few, camera, poses, lens_prior(name, camera)).settled(iterations=15)


def on_views(adjustment: Adjustment, seen: Sequence[SeenBoard]) -> Adjustment:
    """The same camera with these views instead, each posed roughly; less those that have no pose."""
    thinned = [(adjustment.boards[one.board], _thinned(one).corners) for one in seen]
    poses = estimate_board_poses(adjustment.camera, thinned, steps=3)
    posed = np.isfinite(poses.sum(axis=(1, 2)))
    return replace(adjustment, seen=[one for one, ok in zip(seen, posed, strict=True) if ok], poses=poses[posed])


def as_model(adjustment: Adjustment, model: str) -> Adjustment:
    """The same views with a free lens of another model, not yet solved."""
    old = adjustment.camera
    lens: Camera
    if model in PERSPECTIVE_MODELS and set(PERSPECTIVE_MODELS.get(old.model, [-1])) <= set(PERSPECTIVE_MODELS[model]):
        lens = make_camera(model, old.image_size, old.fx, old.fy, old.cx, old.cy, old.distortion)
    else:
        lens = imitate(old, model, adjustment.points[:: 1 + len(adjustment.points) // 500])
    return replace(adjustment, camera=lens, prior=lens_prior(adjustment.name, lens))


def lens_prior(name: str, lens: Camera, zero: str | None = None) -> Prior:
    """Far wider than any real lens, it only keeps what the views leave free from running off. It pins ``zero``."""
    width, height = lens.image_size
    corner_radius = min(np.hypot(width, height) / 2 / abs(lens.fx), 1)
    orders = _ORDERS | ({"k4": 8} if lens.model == "fisheye" else {})
    coefficients = [
        corner_radius ** -orders[key] if key in orders else _SMALL_SIGMA for key in lens.parameter_names[4:]
    ]
    sigmas = np.array([100 * width, 100 * width, width / 4, height / 4, *coefficients])
    if zero:
        sigmas[lens.parameter_names.index(zero)] = 1e-9
    mean = np.array([width, width, (width - 1) / 2, (height - 1) / 2, *np.zeros(len(coefficients))])
    return Prior(("camera", name), mean, np.diag(1 / sigmas))


def _search_focal(image_size: tuple[int, int], points: Floats, pixels: Floats) -> tuple[Camera, Floats]:
    """Of pinholes and equidistant fisheyes of every focal length, the one under which the boards look most rigid."""
    centre = (np.array(image_size) - 1) / 2
    radii = np.linalg.norm(pixels - centre, axis=2, keepdims=True) + 1e-9
    focals = _FOCALS * np.linalg.norm(centre)
    # Past this, a pinhole's series no longer holds.
    pinholes = focals[focals > radii.max() / 2]
    fisheyes = focals[(focals > radii.max() / MAX_FISHEYE_ANGLE) & (focals < 4 * radii.max())]
    angles = np.concatenate([np.arctan(radii / pinholes.reshape(-1, 1, 1, 1)), radii / fisheyes.reshape(-1, 1, 1, 1)])
    rays = np.concatenate([(pixels - centre) / radii * np.sin(angles), np.cos(angles)], axis=-1)
    poses = poses_from_rays(np.tile(points, (len(rays), 1, 1)), rays.reshape(-1, *points.shape[1:]))
    poses = poses.reshape(len(rays), -1, 4, 4)
    placed = points @ poses[..., :3, :3].swapaxes(-1, -2) + poses[..., None, :3, 3]
    cx, cy = centre
    lenses = [make_camera("fisheye", image_size, f, f, cx, cy, _PINHOLE_AS_FISHEYE) for f in pinholes]
    lenses += [make_camera("fisheye", image_size, f, f, cx, cy) for f in fisheyes]
    scores = []
    for lens, corners in zip(lenses, placed, strict=True):
        residuals = lens.project_unchecked(corners.reshape(-1, 3)).reshape(pixels.shape) - pixels
        scores.append(np.log(np.median(np.linalg.norm(residuals, axis=2), axis=1) + 0.05).mean())
    best = int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
    return lenses[best], poses[best]


def _thinned(seen: SeenBoard) -> SeenBoard:
    count = len(seen.corners.ids)
    # A regular stride could pick one column of the board.
    picks = np.argsort(golden_sequence(count))[:_START_CORNERS]
    return seen._replace(corners=seen.corners.only(picks))
