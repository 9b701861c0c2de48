"""The bundle adjustment: extrinsics, board poses, the LiDARs' errors, and the intrinsics that were not given.

docs/formulation.md states its cost.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import Prior, Solution
from rigcal.optim.normal_equations import Key
from rigcal.registration.intrinsics.given import CENTRE_DIRECTIONS, FOCAL_DIRECTION, usual_errors
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.reprojection import flex_prior
from rigcal.registration.rig.initialisation import Initialisation
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.nuisance import RANGE_OFFSET_SIGMA, with_lags_freed, with_settled_nuisances
from rigcal.registration.rig.outline import (
    first_outline,
    open_prior,
    turned_alike,
    turned_to_fit,
)
from rigcal.registration.rig.pattern_matching import with_patterns
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.terms.corners import CornerTerm, effective_corner_noise
from rigcal.registration.rig.terms.registry import TERM_KINDS
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.board import Board
from rigcal.targets.in_images.outline import SeenOutline
from rigcal.targets.observations import Dropped
from rigcal.verdict import Finding

# Seconds. Wide, as the data alone should tell a time offset.
_TIME_OFFSET_SIGMA = 0.5
# A step that gains less than this moves nothing by more than half its standard deviation.
_ROUGH_TOLERANCE = 0.25
# The noise has settled once no level changes by more than this, as the logarithm of a ratio.
_NOISE_TOLERANCE = 0.1
MAX_NOISE_ROUNDS = 8
MAX_OUTLIER_ROUNDS = 3
MAX_FINAL_STEPS = 100
# While one of a given camera's numbers is tried free, the others get this share of their usual variance.
_OTHERS_HELD = 0.01


@dataclass(frozen=True, eq=False)
class JointFit:
    problem: Problem
    solution: Solution
    dropped: list[Dropped]
    # Where another square of the pattern fits about as well.
    doubts: Sequence[Finding] = ()

    @property
    def model(self) -> RigModel:
        return self.problem.model


def solve_roughly(
    boards: Sequence[Board], start: Initialisation, fits: Mapping[str, CameraFit], range_offsets: Mapping[str, float]
) -> JointFit:
    """All but the intrinsics, which make the problem large, and so wait until the outliers are out."""
    model, views = _first_model(boards, start, fits, range_offsets)
    # The gauge: one sensor's pose is the frame that everything else is measured in.
    held = {("pose", next(iter(start.poses))), *(key for key in model.vectors if key[0] == "camera")}
    doubts: list[Finding] = []
    lacks_edges = any(not len(scan.found.edge_rays) for view in views for scan in view.scans.values())
    # Only the pattern holds such a board within its plane.
    if lacks_edges and (patterned := with_patterns(Problem(model, views, held))):
        views, doubts = patterned.views, patterned.doubts
    problem, solution = _settle(model, views, held)
    if (turned := turned_to_fit(problem)) is not None:
        tried = _settle(replace(problem.model, noise=model.noise), turned, held)
        # Another error can feign a view that was turned over. If so, turning it back leaves more noise.
        problem, solution = min((problem, solution), tried, key=lambda settled: log_noise(settled[0].model.noise))
    return _cleaned(JointFit(problem, solution, [], doubts))


def log_noise(noise: Mapping[Key, Floats]) -> float:
    """Of two explanations of the same views, the better one leaves less of this."""
    return sum(float(np.log(sigmas).sum()) for sigmas in noise.values())


def with_views(
    fit: JointFit, views: Sequence[LinkedView], model: RigModel | None = None, doubts: Sequence[Finding] = ()
) -> JointFit:
    model = with_lags_freed(model or fit.model, views)
    return _cleaned(JointFit(*_settle(model, views, fit.problem.held), fit.dropped, [*fit.doubts, *doubts]))


def finished(fit: JointFit, outlines: Mapping[str, SeenOutline], known_offsets: Collection[str]) -> JointFit:
    """With the intrinsics free, and the nuisance parameters fitted as far as the data shows them."""
    problem, solution = fit.problem, fit.solution
    held = {key for key in problem.held if key[0] != "camera"}
    if held != problem.held:
        problem, solution = _settle(problem.model, problem.solved_views(), held, rounds=2)
    if problem.scan_groups:
        problem.weigh(with_settled_nuisances(problem, solution, outlines, known_offsets))
        problem.reweigh(problem.solve(tolerance=_ROUGH_TOLERANCE))
    return JointFit(problem, problem.solve(MAX_FINAL_STEPS), fit.dropped, fit.doubts)


def with_intrinsics_freed(fit: JointFit, name: str, centre: bool) -> Camera:
    """The given camera as it fits best, with its focal length free, and perhaps its ``centre``."""
    camera, key = fit.model.cameras[name], ("camera", name)
    directions = np.hstack([FOCAL_DIRECTION, CENTRE_DIRECTIONS]) if centre else FOCAL_DIRECTION
    covariance = usual_errors(camera) * _OTHERS_HELD
    covariance[:4, :4] += camera.fx**2 * directions @ directions.T
    prior = Prior(key, camera.parameters, np.linalg.cholesky(np.linalg.inv(covariance)).T)
    model = fit.model.with_unknown(key, camera.parameters, [prior])
    return _settle(model, fit.problem.solved_views(), fit.problem.held)[0].model.cameras[name]


def with_sensor_split(fit: JointFit, sensor: str, twin: str, first: int) -> JointFit:
    """The fit with ``twin`` in place of ``sensor``, from the view at index ``first`` on. All intrinsics are held."""
    model, views = fit.model.with_twin(sensor, twin), fit.problem.solved_views()
    views[first:] = [view.renamed(sensor, twin) for view in views[first:]]
    held = {*fit.problem.held, *(("camera", name) for name in model.cameras)}
    return JointFit(*_settle(model, views, held), fit.dropped)


def _cleaned(fit: JointFit) -> JointFit:
    if fit.problem.without_outliers()[1]:
        # While the noise was unknown, one stray edge could drag its whole scan along. A fresh start lets it go.
        fit = JointFit(*_settle(fit.model, fit.problem.solved_views(), fit.problem.held), fit.dropped, fit.doubts)
    for _ in range(MAX_OUTLIER_ROUNDS):
        views, outliers = fit.problem.without_outliers()
        if not outliers:
            break
        fit = JointFit(*_settle(fit.model, views, fit.problem.held), fit.dropped + outliers, fit.doubts)
    return fit


def _settle(
    model: RigModel, views: Sequence[LinkedView], held: Collection[Key], rounds: int = MAX_NOISE_ROUNDS
) -> tuple[Problem, Solution]:
    """Variance component estimation: solve, and estimate the noise, in turn until the noise stays put."""
    problem = Problem(model, views, held)
    solution = problem.solve(tolerance=_ROUGH_TOLERANCE)
    for _ in range(rounds if problem.scan_groups else 0):
        change = problem.reweigh(solution)
        solution = problem.solve(iterations=4, tolerance=_ROUGH_TOLERANCE)
        if change < _NOISE_TOLERANCE:
            break
    return problem, solution


def _first_model(
    boards: Sequence[Board],
    start: Initialisation,
    all_fits: Mapping[str, CameraFit],
    range_offsets: Mapping[str, float],
) -> tuple[RigModel, list[LinkedView]]:
    fits = {name: fit for name, fit in all_fits.items() if name in start.poses}
    cameras = {name: fit.camera for name, fit in fits.items() if fit.camera is not None}
    lidars = [name for name in start.poses if name not in fits]
    # Against a LiDAR, a camera must not claim more than it knows. Among cameras alone, only the ratios count.
    noise = {
        (CornerTerm.kind, name): np.array([effective_corner_noise(fit) if lidars else fit.sigma])
        for name, fit in fits.items()
    }
    model = RigModel(boards, start.poses, cameras, lidars, {}, {}, noise)
    views = turned_alike(start.views, model)

    for name, camera in cameras.items():
        if fits[name].fitted:
            model = model.with_unknown(("camera", name), camera.parameters, fits[name].priors)
    timed = dict.fromkeys(view.motion.camera for view in views if view.motion and view.scans)
    priors = [Prior.about(("time", camera), [0.0], [_TIME_OFFSET_SIGMA]) for camera in timed]
    for name in lidars:
        key = ("range_offset", name)
        known = name in range_offsets
        priors.append(Prior.held(key, [range_offsets[name]]) if known else Prior.about(key, [0], [RANGE_OFFSET_SIGMA]))
    for index, board in enumerate(boards):
        if flexes := [fit.flex[board.name] for fit in fits.values() if board.name in fit.flex]:
            model = model.with_unknown(("flex", board.name), np.mean(flexes, axis=0), [flex_prior(board)])
        if scanned := [view for view in views if view.board == index and view.scans]:
            priors.append(open_prior(board, first_outline(board, scanned, model)))
    for prior in [*priors, *(prior for kind in TERM_KINDS for prior in kind.priors(model, views))]:
        model = model.with_unknown(prior.key, prior.mean, [prior])
    return model, views
