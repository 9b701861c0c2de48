"""The joint solve: extrinsics, board poses, range offsets, and the intrinsics that were not given."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Prior, Solution, Term
from rigcal.optim.normal_equations import Key
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.reprojection import flex_prior
from rigcal.registration.rig.initialisation import Start
from rigcal.registration.rig.model import LidarNoise, RigModel
from rigcal.registration.rig.noise import corner_noise, with_estimated_noise
from rigcal.registration.rig.outliers import without_outliers
from rigcal.registration.rig.outline import (
    first_outline,
    open_prior,
    turned_alike,
    turned_to_fit,
    with_settled_outlines,
)
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.board import Board
from rigcal.targets.observations import Dropped

# How much LiDARs differ in their range offset, and in the margin and its growth with range.
_OFFSET_SPREAD, _MARGIN_SPREADS = 0.04, (0.008, 0.002)
_KNOWN_OFFSET_SPREAD = 1e-4
_CLOCK_SPREAD = 0.5
# A step that gains less than this moves nothing by more than half its standard deviation.
_ROUGHLY = 0.25
_NOISE_ROUNDS, _OUTLIER_ROUNDS = 8, 3


@dataclass(frozen=True, eq=False)
class JointFit:
    problem: Problem
    solution: Solution
    dropped: list[Dropped]

    @property
    def model(self) -> RigModel:
        return self.problem.model


def solve_roughly(
    boards: Sequence[Board], start: Start, fits: Mapping[str, CameraFit], range_offsets: Mapping[str, float]
) -> JointFit:
    """All but the intrinsics, which make the problem large, and so wait until the outliers are out."""
    model, views = _first_model(boards, start, fits, range_offsets)
    # One sensor's pose is the frame that everything else is measured in.
    held = {("pose", next(iter(start.poses))), *(key for key in model.vectors if key[0] == "camera")}
    problem, solution = _settle(model, views, held)
    if (turned := turned_to_fit(problem)) is not None:
        fresh = {name: LidarNoise() for name in model.lidar_noise}
        problem, solution = _settle(replace(problem.model, lidar_noise=fresh), turned, held)
    return _cleaned(JointFit(problem, solution, []))


def with_views(fit: JointFit, views: Sequence[LinkedView]) -> JointFit:
    return _cleaned(JointFit(*_settle(fit.model, views, fit.problem.held), fit.dropped))


def finished(fit: JointFit) -> JointFit:
    problem, solution = fit.problem, fit.solution
    held = {key for key in problem.held if key[0] != "camera"}
    if held != problem.held:
        problem, solution = _settle(problem.model, problem.solved_views(), held, rounds=2)
    if problem.groups:
        problem.weigh(with_settled_outlines(problem.model, solution))
        problem.weigh(with_estimated_noise(problem, problem.solve(tolerance=_ROUGHLY)))
    return JointFit(problem, problem.solve(), fit.dropped)


def _cleaned(fit: JointFit) -> JointFit:
    if without_outliers(fit.problem)[1]:
        # While the noise was unknown, one stray edge could drag its whole scan along. A fresh start lets it go.
        fit = JointFit(*_settle(fit.model, fit.problem.solved_views(), fit.problem.held), fit.dropped)
    for _ in range(_OUTLIER_ROUNDS):
        views, outliers = without_outliers(fit.problem)
        if not outliers:
            break
        fit = JointFit(*_settle(fit.model, views, fit.problem.held), fit.dropped + outliers)
    return fit


def _settle(
    model: RigModel, views: Sequence[LinkedView], held: Collection[Key], rounds: int = _NOISE_ROUNDS
) -> tuple[Problem, Solution]:
    """Solve, and estimate the noise, in turn until the noise stays put."""
    problem = Problem(model, views, held)
    solution = problem.solve(tolerance=_ROUGHLY)
    for _ in range(rounds if problem.groups else 0):
        before = _levels(problem.model)
        problem.weigh(with_estimated_noise(problem, solution))
        solution = problem.solve(iterations=4, tolerance=_ROUGHLY)
        if np.abs(np.log(_levels(problem.model) / before)).max() < 0.1:
            break
    return problem, solution


def _levels(model: RigModel) -> Floats:
    return np.array([[*noise.per_view, noise.edge + 2e-3] for noise in model.lidar_noise.values()])


def _first_model(
    boards: Sequence[Board], start: Start, all_fits: Mapping[str, CameraFit], range_offsets: Mapping[str, float]
) -> tuple[RigModel, list[LinkedView]]:
    fits = {name: fit for name, fit in all_fits.items() if name in start.poses}
    cameras = {name: fit.camera for name, fit in fits.items() if fit.camera is not None}
    lidars = [name for name in start.poses if name not in fits]
    vectors: dict[Key, Floats] = {}
    priors: dict[Key, Sequence[Term]] = {}
    # Against a LiDAR, a camera must not claim more than it knows. Among cameras alone, only the ratios count.
    noise = (
        {name: corner_noise(fit) if lidars else fit.sigma for name, fit in fits.items()},
        {name: LidarNoise() for name in lidars},
    )
    model = RigModel(boards, start.poses, cameras, vectors, priors, *noise)
    views = turned_alike(start.views, model)

    for name, camera in cameras.items():
        if fits[name].fitted:
            vectors["camera", name], priors["camera", name] = camera.parameters, fits[name].priors
    spreads = {("time", view.motion.camera): ([0.0], [_CLOCK_SPREAD]) for view in views if view.motion and view.scans}
    for name in lidars:
        offset_spread = _KNOWN_OFFSET_SPREAD if name in range_offsets else _OFFSET_SPREAD
        spreads["lidar", name] = [range_offsets.get(name, 0.0), 0, 0], [offset_spread, *_MARGIN_SPREADS]
    for key, (mean, spread) in spreads.items():
        vectors[key] = np.array(mean)
        priors[key] = [Prior(key, vectors[key], np.diag(1 / np.array(spread)))]
    for index, board in enumerate(boards):
        if flexes := [fit.flex[board.name] for fit in fits.values() if board.name in fit.flex]:
            vectors["flex", board.name], priors["flex", board.name] = np.mean(flexes, axis=0), [flex_prior(board)]
        if scanned := [view for view in views if view.board == index and view.scans]:
            vectors["outline", board.name] = first_outline(board, scanned, model)
            priors["outline", board.name] = [open_prior(board, vectors["outline", board.name])]
    return model, views
