"""The two classic methods, one camera and one LiDAR at a time, on the corners that the template fit gives.

PnP, and Kabsch followed by ICP, as in Vezeteu, "Stereo-Camera-LiDAR Calibration for Autonomous Driving" (Aalto, 2021).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.geometry.planes import principal_axes
from rigcal.geometry.transform import Transform, kabsch
from rigcal.optim.least_squares import State, Term, solve
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.reprojection import ReprojectionTerm
from rigcal.registration.rig.model import CENTRE, RigModel
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import QUARTER_TURNS, LinkedView

PairMethod = Literal["pnp", "rigid"]
MIN_PAIR_VIEWS = 3
# A template's corner is good to about a centimetre at three metres.
_CORNER_ANGLE = 3e-3
# Kabsch starts close, so a few rounds on a few points of each board settle it.
_ICP_ROUNDS = 5
_ICP_POINTS = 60


@dataclass(frozen=True, eq=False)
class _PairView:
    view: LinkedView
    lidar_from_board: Transform
    # The pattern's corners as each sensor places them, and the LiDAR's points on the board.
    in_camera: Floats
    in_lidar: Floats
    points_on_board: Floats


class CameraLidarPair:
    """A camera and a LiDAR.

    ``model`` and ``views`` only say which corner is which, and where the pattern lies on its board. All that the camera
    knows comes from ``cameras_alone``, the rig solved without its LiDARs.
    """

    def __init__(
        self, model: RigModel, views: Sequence[LinkedView], cameras_alone: Problem, camera: str, lidar: str
    ) -> None:
        self.camera, self.lidar, self._model, self._stereo = camera, lidar, model, cameras_alone.model
        boards = dict(zip((view.name for view in cameras_alone.views), cameras_alone.state.local_poses, strict=True))
        self._views = {
            index: self._prepare(view, Transform(boards[view.name]))
            for index, view in enumerate(views)
            if camera in view.images and lidar in view.scans and view.motion is None
        }

    def __len__(self) -> int:
        return len(self._views)

    def solve(self, method: PairMethod, without: Sequence[int] = ()) -> Transform:
        """camera_from_lidar."""
        views = [view for index, view in self._views.items() if index not in without] or list(self._views.values())
        start = kabsch(np.vstack([view.in_camera for view in views]), np.vstack([v.in_lidar for v in views]))
        return self._pnp(views, start) if method == "pnp" else self._icp(views, start)

    def _pnp(self, views: Sequence[_PairView], start: Transform) -> Transform:
        camera = self._model.cameras[self.camera]
        sightings = [(index, one.view.board, one.view.images[self.camera]) for index, one in enumerate(views)]
        term = _WithFixedBoards(
            ReprojectionTerm(self.camera, camera, self._model.boards, sightings, _CORNER_ANGLE * camera.fx)
        )
        boards = np.array([view.lidar_from_board.matrix for view in views])
        state = State({("pose", self.camera): start.inverse()}, {}, boards)
        return solve([term], state, iterations=10, tolerance=0.3).state.poses["pose", self.camera].inverse()

    def _icp(self, views: Sequence[_PairView], camera_from_lidar: Transform) -> Transform:
        """The corners keep their partners; each point on the board takes the nearest point of the camera's board.

        This is the thesis's point-to-point method, kept as it is to compare with, and so not ``scan_matching``'s.
        """
        planes = [principal_axes(view.in_camera)[2][:, 0] for view in views]
        counts = [len(view.points_on_board) for view in views]
        normals = np.repeat(planes, counts, axis=0)
        centres = np.repeat([view.in_camera.mean(axis=0) for view in views], counts, axis=0)
        points_on_board = np.vstack([view.points_on_board for view in views])
        corners = np.vstack([view.in_camera for view in views])
        sources = np.vstack([*(view.in_lidar for view in views), points_on_board])
        for _ in range(_ICP_ROUNDS):
            moved = camera_from_lidar.apply(points_on_board)
            nearest = moved - normals * ((moved - centres) * normals).sum(axis=1, keepdims=True)
            camera_from_lidar = kabsch(np.vstack([corners, nearest]), sources)
        return camera_from_lidar

    def _prepare(self, view: LinkedView, root_from_board: Transform) -> _PairView:
        model, scan = self._model, view.scans[self.lidar]
        board, ids = model.boards[view.board], view.images[self.camera].ids
        expected = model.poses[self.lidar].inverse() @ view.root_from_board
        outlines = [scan.found.lidar_from_outline @ turn for turn in QUARTER_TURNS]
        centre = model.vectors["outline", board.name][CENTRE]
        # The nearest rotation is that with the largest trace against the expected one.
        outline = max(outlines, key=lambda pose: (pose.rotation * expected.rotation).sum())
        lidar_from_board = outline @ Transform.from_parts(np.eye(3), (*-centre, 0))
        in_camera = (self._stereo.poses[self.camera].inverse() @ root_from_board).apply(board.points[ids])
        if len(view.images) > 1:
            in_camera = self._triangulated(view, in_camera)
        return _PairView(
            view,
            lidar_from_board,
            in_camera,
            lidar_from_board.apply(board.points[ids]),
            scan.found.points[:: len(scan.found.points) // _ICP_POINTS + 1],
        )

    def _triangulated(self, view: LinkedView, fallback: Floats) -> Floats:
        """The point nearest to all rays of each corner. One that a single camera saw stays on the posed board."""
        count = len(self._model.boards[view.board].points)
        matrices, sums, rays_seen = np.zeros((count, 3, 3)), np.zeros((count, 3)), np.zeros(count)
        for name, seen in view.images.items():
            camera, pose = self._model.cameras[name], self._stereo.transform(self.camera, name)
            rays = unit(camera.unproject(seen.pixels) @ pose.rotation.T)
            valid = np.isfinite(rays).all(axis=1)
            across = (np.eye(3) - rays[:, :, None] * rays[:, None])[valid]
            matrices[seen.ids[valid]] += across
            sums[seen.ids[valid]] += np.einsum("nij,nj->ni", across, pose.apply(camera.ray_origins(seen.pixels))[valid])
            rays_seen[seen.ids[valid]] += 1
        ids = view.images[self.camera].ids
        points = np.einsum("nij,nj->ni", np.linalg.pinv(matrices[ids]), sums[ids])
        return np.where(rays_seen[ids, None] > 1, points, fallback)


@dataclass(frozen=True)
class _WithFixedBoards:
    term: Term

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        return replace(self.term.evaluate(state, jacobians), views=None, d_local=None)


def solve_cameras_alone(problem: Problem) -> Problem:
    """The cameras' own result, with their intrinsics as they stand."""
    views = [replace(view, scans={}) for view in problem.solved_views() if view.images]
    held = {*problem.held, *problem.model.vectors, *(("pose", name) for name in problem.model.lidars)}
    alone = Problem(problem.model, views, held)
    alone.solve()
    return alone


def find_pairs(model: RigModel, views: Sequence[LinkedView], cameras_alone: Problem) -> list[CameraLidarPair]:
    """Those with enough shared views, the best served first."""
    pairs = [
        CameraLidarPair(model, views, cameras_alone, camera, lidar)
        for camera in model.cameras
        for lidar in model.lidars
    ]
    return sorted((pair for pair in pairs if len(pair) >= MIN_PAIR_VIEWS), key=len, reverse=True)


def solve_pairwise(
    model: RigModel, pairs: Sequence[CameraLidarPair], method: PairMethod, without: Sequence[int] = ()
) -> RigModel:
    """Chain the pairs into a tree. A sensor that no pair reaches keeps its pose relative to one that is placed."""
    first = next(iter(model.poses))
    poses = {first: model.poses[first]}
    while len(poses) < len(model.poses):
        pair = next((pair for pair in pairs if (pair.camera in poses) != (pair.lidar in poses)), None)
        if pair is None:
            name = next(name for name in model.poses if name not in poses)
            poses[name] = model.poses[name]
        elif pair.camera in poses:
            poses[pair.lidar] = poses[pair.camera] @ pair.solve(method, without)
        else:
            poses[pair.camera] = poses[pair.lidar] @ pair.solve(method, without).inverse()
    return without_range_offsets(replace(model, poses={name: poses[name] for name in model.poses}))


def without_range_offsets(model: RigModel) -> RigModel:
    """For the classic methods, which know nothing of one."""
    return replace(model, vectors={**model.vectors, **{("range_offset", name): np.zeros(1) for name in model.lidars}})
