"""One camera's corners in all views, as a term of a least-squares problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import pose_jacobian, rotation_adjoint
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import Prior, State
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage

FLEX_SIZE = 3
# The bow expected of a board, as a share of its length.
_FLEX_SIGMA = 0.003
# In standard deviations. Wide, as real corners are noisier at the image's rim, where they tell most of the lens.
_ROBUST_SCALE = 8.0


def flex_basis(board: Board, xy: Floats) -> Floats:
    """(N, 3): the z of a bow along x, a bow along y and a twist. Each averages to zero over the pattern."""
    x, y = (2 * xy[:, :2] / board.pattern_size).T
    return np.column_stack([x * x - 1 / 3, y * y - 1 / 3, x * y])


def flex_prior(board: Board) -> Prior:
    return Prior(("flex", board.name), np.zeros(FLEX_SIZE), np.eye(FLEX_SIZE) / (_FLEX_SIGMA * max(board.pattern_size)))


class ReprojectionTerm:
    """r = (project(camera_from_root root_from_board (x, y, z + f(x, y))) - pixel) / sigma, under a Cauchy loss.

    (x, y, z) is a corner on its board, and f the board's flex. ``sightings`` are (view index, board index, corners).

    The unknowns are ("pose", name), which is root_from_camera, ("camera", name) and ("flex", board.name). Where the
    state lacks one, the camera is the root, is held fixed, or the board is flat. ("stretch", board.name) lengthens
    the board along y.
    """

    def __init__(
        self,
        name: str,
        camera: Camera,
        boards: Sequence[Board],
        sightings: Sequence[tuple[int, int, BoardInImage]],
        sigma: float,
    ) -> None:
        self.name, self.camera, self.sigma = name, camera, sigma
        ordered = sorted(sightings, key=lambda sighting: sighting[0])
        counts = [len(seen.ids) for _, _, seen in ordered]
        self.views = np.repeat(np.array([view for view, _, _ in ordered], int), counts)
        self.pixels = np.concatenate([np.zeros((0, 2)), *(seen.pixels for _, _, seen in ordered)])
        self.points = np.concatenate([np.zeros((0, 3)), *(boards[at].points[seen.ids] for _, at, seen in ordered)])
        board_of = np.repeat([at for _, at, _ in ordered], counts)
        self._flex_bases = {
            ("flex", boards[at].name): flex_basis(boards[at], self.points) * (board_of == at)[:, None]
            for at in {at for _, at, _ in ordered}
        }

        self._on_board = {("stretch", boards[at].name): board_of == at for at in {at for _, at, _ in ordered}}

    def camera_at(self, state: State) -> Camera:
        values = state.vectors.get(("camera", self.name))
        return self.camera if values is None else self.camera.with_parameters(values)

    def points_in_camera(self, state: State) -> Floats:
        return self._place(state)[0]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        camera, camera_key, pose_key = self.camera_at(state), ("camera", self.name), ("pose", self.name)
        points, from_board_origin, board_normals = self._place(state)
        if not jacobians:
            residuals = (camera.project_unchecked(points) - self.pixels) / self.sigma
            return ResidualBlock(residuals, views=self.views, robust_scale=_ROBUST_SCALE)
        pixels, d_points, d_parameters = camera.linearize(points, camera_key in state.vectors)
        d_points = d_points / self.sigma
        d_global: dict[Key, Any] = {} if d_parameters is None else {camera_key: d_parameters / self.sigma}
        flexing = [key for key in self._flex_bases if key in state.vectors]
        if flexing:
            d_height = np.einsum("nij,nj->ni", d_points, board_normals)[..., None]
            d_global |= {key: d_height * self._flex_bases[key][:, None] for key in flexing}
        for key in self._on_board.keys() & state.vectors.keys():
            y_axes = self._boards_in_camera(state)[self.views, :3, 1]
            d_global[key] = d_points @ (y_axes * (self.points[:, 1] * self._on_board[key])[:, None])[..., None]
        d_local = pose_jacobian(d_points, from_board_origin)
        if pose_key in state.poses:
            # Steps are along the root's axes.
            to_root = rotation_adjoint(state.poses[pose_key].rotation.T)
            d_local = (d_local.reshape(-1, 6) @ to_root).reshape(-1, 2, 6)
            d_global[pose_key] = (pose_jacobian(d_points, points).reshape(-1, 6) @ -to_root).reshape(-1, 2, 6)
        return ResidualBlock(
            (pixels - self.pixels) / self.sigma, d_global, self.views, d_local, robust_scale=_ROBUST_SCALE
        )

    def _boards_in_camera(self, state: State) -> Floats:
        pose = state.poses.get(("pose", self.name))
        return state.local_poses if pose is None else pose.inverse().matrix @ state.local_poses

    def _place(self, state: State) -> tuple[Floats, Floats, Floats]:
        """Along the camera's axes: each corner, its offset from its board's origin, and that board's normal."""
        axes = self._boards_in_camera(state)[:, :3].transpose(2, 1, 0)
        x_axes, y_axes, normals, origins = axes.take(self.views, axis=2)
        x, y, z = self.points.T
        y = y * (1 + sum(on * state.vectors[key] for key, on in self._on_board.items() if key in state.vectors))
        z = z + sum(basis @ state.vectors[key] for key, basis in self._flex_bases.items() if key in state.vectors)
        offsets = x * x_axes + y * y_axes + z * normals
        return (offsets + origins).T, offsets.T, normals.T
