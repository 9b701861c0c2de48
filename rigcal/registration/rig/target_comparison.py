"""What each of a rig's targets gives by itself, for each camera and LiDAR. The lenses stay the whole rig's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

from rigcal.geometry.transform import Transform
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import Fold, left_out_errors, refit_folds, split
from rigcal.registration.rig.hull_and_circle import Correspondences, correspondences, solve_pnp
from rigcal.registration.rig.left_out import ViewError, measure_views
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.pairwise import MIN_PAIR_VIEWS, solve_cameras_alone, without_range_offsets
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.result import COMPARISON_FOLDS
from rigcal.registration.rig.views import LinkedView


@dataclass(frozen=True, eq=False)
class TargetResult:
    """``left_out`` covers the views of all targets, each under a fit that did not see it, so that results compare."""

    target: str
    method: Literal["joint", "hull"]
    camera: str
    lidar: str
    views: int
    camera_from_lidar: Transform
    left_out: list[ViewError]


def compare_targets(fit: JointFit) -> list[TargetResult]:
    """Empty unless a camera and a LiDAR share enough views of two targets or more."""
    model, views = fit.model, fit.problem.solved_views()
    results: list[TargetResult] = []
    for camera, lidar in product(model.cameras, model.lidars):
        shared = [
            replace(view, images={camera: view.images[camera]}, scans={lidar: view.scans[lidar]})
            for view in views
            if camera in view.images and lidar in view.scans and view.motion is None
        ]
        boards = [n for n in range(len(model.boards)) if sum(view.board == n for view in shared) >= MIN_PAIR_VIEWS]
        for board in boards if len(boards) > 1 else ():
            results += _of_one_target(model, shared, board, camera, lidar)
    return results


def _of_one_target(
    model: RigModel, shared: Sequence[LinkedView], board: int, camera: str, lidar: str
) -> Iterator[TargetResult]:
    name = model.boards[board].name
    views, others = [view for view in shared if view.board == board], [view for view in shared if view.board != board]
    unknowns = [*(("pose", sensor) for sensor in model.poses), *model.vectors]
    problem = Problem(model, views, [key for key in unknowns if key[1] != lidar and key != ("outline", name)])
    fit = JointFit(problem, problem.solve(), [])
    errors = [*left_out_errors(refit_folds(fit), views), *measure_views(fit.model, others)]
    yield TargetResult(name, "joint", camera, lidar, len(views), fit.model.transform(camera, lidar), errors)

    points = _hull_points(problem, camera, lidar)
    if len(points) < MIN_PAIR_VIEWS:
        return

    def solved(without: Sequence[int]) -> RigModel:
        kept = [one for index, one in points.items() if index not in without] or list(points.values())
        pose = model.poses[camera] @ solve_pnp(model.cameras[camera], kept)
        return without_range_offsets(replace(model, poses={**model.poses, lidar: pose}))

    whole, folds = solved(()), [Fold(part, solved(part.tolist())) for part in split(views, COMPARISON_FOLDS)]
    errors = [*left_out_errors(folds, views), *measure_views(whole, others)]
    yield TargetResult(name, "hull", camera, lidar, len(points), whole.transform(camera, lidar), errors)


def _hull_points(problem: Problem, camera: str, lidar: str) -> dict[int, Correspondences]:
    """By the view's index."""
    model, points = problem.model, {}
    for index, view in enumerate(solve_cameras_alone(problem).solved_views()):
        board, found = model.boards[view.board], problem.views[index].scans[lidar].found
        poses = (model.poses[name].inverse() @ view.root_from_board for name in (lidar, camera))
        if one := correspondences(found, board, model.vectors["outline", board.name], *poses):
            points[index] = one
    return points
