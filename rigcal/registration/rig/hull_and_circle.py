"""A scan's board as a few points, by its convex hull and its holes' circles, and PnP on those.

As in sections 3.4 and 4.2 of Vezeteu, "Stereo-Camera-LiDAR Calibration for Autonomous Driving" (Aalto, 2021).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform, kabsch, pose_jacobian, retract
from rigcal.models.optics.camera import Camera
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.registration.rig.model import CENTRE, SIZE, SKEW
from rigcal.registration.rig.terms.edge import outside_outline
from rigcal.registration.rig.views import QUARTER_TURNS
from rigcal.targets.board import Board
from rigcal.targets.in_scans.holes import measured_holes
from rigcal.targets.observations import BoardInScan
from rigcal.targets.patterns import UNIT_SQUARE

MIN_VERTICES = 4
# In metres and radians: a vertex's noise, and how far the template may move, turn and grow from where it starts.
_VERTEX_SIGMA = 0.005
_TEMPLATE_SIGMAS = np.array([0.05, 0.05, 0.05, 0.005, 0.005])
_STEPS = 8


@dataclass(frozen=True, eq=False)
class Correspondences:
    """The same (N, 3) points of one board, as the LiDAR and as the camera place them."""

    in_lidar: Floats
    in_camera: Floats


def correspondences(
    found: BoardInScan, board: Board, outline: Floats, lidar_from_board: Transform, camera_from_board: Transform
) -> Correspondences | None:
    """A board with holes gives its four corners and each circle's centre. Any other gives its pattern's points.

    ``lidar_from_board`` only says which corner is which. None if the scan shows too little of the outline.
    """
    turned = (found.lidar_from_outline @ turn for turn in QUARTER_TURNS)
    start = max(turned, key=lambda pose: (pose.rotation * lidar_from_board.rotation).sum())
    margins = start.inverse().apply(found.edge_points[found.edge_holes < 0])[:, :2]
    if len(margins) < MIN_VERTICES:
        return None
    fitted = _fit_to_hull(margins, outline[SIZE])
    placed = start @ Transform.from_rpy((0, 0, fitted[SKEW]), (*fitted[CENTRE], 0))
    placed = placed @ Transform.from_parts(np.eye(3), (*-outline[CENTRE], 0))
    if not len(board.holes):
        return Correspondences(placed.apply(board.points), camera_from_board.apply(board.points))
    corners, holes = (np.pad(xy, ((0, 0), (0, 1))) for xy in (UNIT_SQUARE * outline[SIZE], board.holes[:, :2]))
    corners[:, :2] += outline[CENTRE]
    centres = measured_holes(found)[1]
    nearest = np.linalg.norm(centres[:, None] - placed.apply(holes), axis=2).argmin(axis=1)
    on_board = np.vstack([corners, holes[nearest]])
    return Correspondences(np.vstack([placed.apply(corners), centres]), camera_from_board.apply(on_board))


def solve_pnp(camera: Camera, views: Sequence[Correspondences]) -> Transform:
    """The camera_from_lidar that projects the LiDAR's points nearest to the camera's."""
    in_lidar, in_camera = np.vstack([one.in_lidar for one in views]), np.vstack([one.in_camera for one in views])
    pixels = camera.project(in_camera)

    def linearise(pose: Transform) -> DenseEquations:
        points = pose.apply(in_lidar)
        projected, d_points, _ = camera.linearize(points, False)
        residuals, jacobian = (projected - pixels).ravel(), pose_jacobian(d_points, points - pose.translation)
        seen = np.isfinite(residuals)
        return DenseEquations.of(jacobian.reshape(-1, 6)[seen], residuals[seen], np.ones(seen.sum()))

    return gauss_newton(linearise, kabsch(in_camera, in_lidar), _STEPS, retract)[0]


def _fit_to_hull(margins: Floats, size: Floats) -> Floats:
    """ICP of a rectangle on the hull's vertices alone, so that a side with many scan lines counts no more."""
    vertices = cv2.convexHull(margins.astype(np.float32)).reshape(-1, 2).astype(float)
    start, weights = np.r_[0, 0, 0, size], np.full(len(vertices), _VERTEX_SIGMA**-2)

    def linearise(outline: Floats) -> DenseEquations:
        distances, _, jacobian = outside_outline(vertices, outline)
        return DenseEquations.of(jacobian, distances, weights).with_prior(
            np.diag(_TEMPLATE_SIGMAS**-2), outline - start
        )

    return gauss_newton(linearise, start, _STEPS, np.add)[0]
