"""The next best views, by greedy A-optimal design.

Each candidate pose is given the measurements that the sensors would make of it, and the bundle adjustment's own terms
turn those into information L on the global unknowns. The covariance would become C' = (C^-1 + L)^-1, and the best
candidate leaves the least trace(W C'). For one camera this is the idea of AprilCal (Richardson, Strom and Olson, 2013)
and of Calibration Wizard (Peng and Sturm, 2019).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from rigcal.arrays import Floats, Ints, unit
from rigcal.geometry.transform import Transform
from rigcal.optim.normal_equations import Layout, NormalEquations
from rigcal.registration.guidance.pixel_uncertainty import PixelErrors
from rigcal.registration.guidance.poses import (
    MIN_ROLL_FOR_EDGES,
    AdvisedPose,
    are_alike,
    board_outline,
    random_poses,
    shows_pattern,
)
from rigcal.registration.guidance.surroundings import Surroundings, count_lines, outer_size
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import LinkedView, ScanSighting
from rigcal.targets.observations import BoardInImage

_CANDIDATES = 160
MIN_CANDIDATES_A_CAMERA = 50
_TRIES_A_CANDIDATE = 5
MIN_LINES = 5
# The cosine of the angle between a sensor's line of sight and the board's normal.
MIN_FACING = np.cos(np.radians(55))
# Directions in which a view tells less than this share of what is known already are left out.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class _Candidate:
    """``root`` is a square root of its information, over these ``columns``: L = root^T root."""

    camera: str
    root_from_board: Transform
    columns: Ints
    root: Floats

    def learnt(self, covariance: Floats) -> Floats:
        """K, such that the covariance falls by K^T K (Woodbury's identity)."""
        response = self.root @ covariance[self.columns]
        innovation = np.eye(len(response)) + response[:, self.columns] @ self.root.T
        return np.linalg.solve(np.linalg.cholesky(innovation), response)


class Planner:
    def __init__(self, errors: PixelErrors, surroundings: Surroundings) -> None:
        self._errors, self._surroundings = errors, surroundings
        self._model, self._views = errors.fit.model, errors.fit.problem.solved_views()
        self._board_index = int(np.bincount([view.board for view in self._views]).argmax())
        self._board = self._model.boards[self._board_index]
        self._corners = board_outline(replace(self._board, size=outer_size(self._model, self._board)))
        self._covariance = errors.open_covariance

    def plan(self, count: int, pending: AdvisedPose | None, skipped: Sequence[AdvisedPose]) -> list[AdvisedPose]:
        """Each pose is the best once the ``pending`` one and those before it are taken. None is near a skipped one."""
        covariance, weights = self._covariance, self._errors.weights
        used = [view.root_from_board for view in self._views]
        used += [self._in_root(pose) for pose in (*skipped, pending) if pose and pose.camera in self._model.cameras]
        if pending and pending.camera in self._model.cameras:
            coming = self._candidate(pending.camera, self._in_root(pending), with_lidars=True)
            learnt = coming.learnt(covariance) if coming else np.zeros((0, len(covariance)))
            covariance = covariance - learnt.T @ learnt
        candidates = [one for name in self._model.cameras for one in self._candidates(name, used)]
        chosen: list[AdvisedPose] = []
        while candidates and len(chosen) < count:
            updates = [candidate.learnt(covariance) for candidate in candidates]
            falls = [np.vdot(update @ weights, update) for update in updates]
            best, update = candidates[int(np.argmax(falls))], updates[int(np.argmax(falls))]
            gain = 1 - float(np.sqrt(max(1 - max(falls) / (np.vdot(weights, covariance) + self._errors.floor), 0)))
            in_camera = self._model.poses[best.camera].inverse() @ best.root_from_board
            chosen.append(AdvisedPose.of(best.camera, self._model.cameras[best.camera], self._board, in_camera, gain))
            covariance = covariance - update.T @ update
            candidates = [one for one in candidates if not are_alike(one.root_from_board, best.root_from_board)]
        return chosen

    def _in_root(self, pose: AdvisedPose) -> Transform:
        return self._model.poses[pose.camera] @ pose.camera_from_board

    def _candidates(self, camera: str, used: Sequence[Transform]) -> Iterator[_Candidate]:
        count = max(_CANDIDATES // len(self._model.cameras), MIN_CANDIDATES_A_CAMERA)
        rng = np.random.default_rng(len(used))
        has_patterns = all(scan.pattern for view in self._views for scan in view.scans.values())

        def reachable() -> Iterator[_Candidate]:
            for pose, roll in random_poses(self._model.cameras[camera], self._board, _TRIES_A_CANDIDATE * count, rng):
                in_root = self._model.poses[camera] @ pose
                if not self._surroundings.is_within_reach(in_root.apply(self._corners)):
                    continue
                if any(are_alike(in_root, other) for other in used):
                    continue
                if candidate := self._candidate(camera, in_root, has_patterns or roll > MIN_ROLL_FOR_EDGES):
                    yield candidate

        return islice(reachable(), count)

    def _candidate(self, camera: str, root_from_board: Transform, with_lidars: bool) -> _Candidate | None:
        """None if the view would tell nothing."""
        view = self._predicted_view(root_from_board, with_lidars)
        if camera not in view.images:
            return None
        problem = Problem(self._model, [view], self._errors.fit.problem.held)
        sizes = {key: len(columns) for key, columns in self._errors.fit.solution.equations.layout.columns.items()}
        blocks = [term.evaluate(problem.state, True) for term in problem.measurements]
        information = NormalEquations.of(blocks, Layout(sizes, *problem.state.local_shape)).reduced()[0]
        scales = np.sqrt(np.abs(np.diag(self._covariance)))
        columns = np.flatnonzero(np.diag(information) * scales**2 > _NEGLIGIBLE)
        scales = scales[columns]
        values, vectors = np.linalg.eigh(information[np.ix_(columns, columns)] * np.outer(scales, scales))
        telling = values > _NEGLIGIBLE
        root = (vectors[:, telling] * np.sqrt(values[telling])).T / scales
        return _Candidate(camera, root_from_board, columns, root) if telling.any() else None

    def _predicted_view(self, root_from_board: Transform, with_lidars: bool) -> LinkedView:
        board, images, scans = self._board, {}, {}
        poses = {name: pose.inverse() @ root_from_board for name, pose in self._model.poses.items()}
        facing = {name for name, pose in poses.items() if unit(pose.translation) @ pose.rotation[:, 2] > MIN_FACING}
        for name, camera in self._model.cameras.items():
            if name in facing and shows_pattern(camera, board, poses[name]):
                pixels = camera.project_unchecked(poses[name].apply(board.points))
                images[name] = BoardInImage(np.arange(len(pixels)), pixels)
        for name in self._surroundings.lidars_covering(root_from_board.apply(self._corners)):
            if with_lidars and name in facing and (sighting := self._predicted_sighting(name, poses[name])):
                scans[name] = sighting
        return LinkedView("candidate", self._board_index, root_from_board, images, scans)

    def _predicted_sighting(self, lidar: str, lidar_from_board: Transform) -> ScanSighting | None:
        """The real sighting that is nearest in range, moved to this pose, so that it has this LiDAR's own noise."""
        distance = np.linalg.norm(lidar_from_board.translation)
        lidar_from_root = self._model.poses[lidar].inverse()
        real = [
            (lidar_from_root @ view.root_from_board, view.scans[lidar])
            for view in self._views
            if lidar in view.scans and view.board == self._board_index
        ]
        if not real:
            return None
        pose, sighting = min(real, key=lambda one: abs(np.linalg.norm(one[0].translation) - distance))
        found, pattern, move = sighting.found, sighting.pattern, lidar_from_board @ pose.inverse()
        lines = count_lines(found)
        if lines is not None and lines * np.linalg.norm(pose.translation) / distance < MIN_LINES:
            return None
        moved = replace(
            found,
            points=move.apply(found.points),
            edge_rays=unit(move.apply(found.edge_points)),
            lidar_from_outline=move @ found.lidar_from_outline,
        )
        if pattern:
            pattern = replace(pattern, rays=unit(lidar_from_board.apply(np.pad(pattern.places, ((0, 0), (0, 1))))))
        return replace(sighting, found=moved, pattern=pattern)
