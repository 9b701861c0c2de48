"""What the views so far say: the rig as `calibrate` solves it, its uncertainty, and the poses to take next."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.rig import read_rig
from rigcal.errors import RigcalError, RigcalWarning
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.registration.guidance.pixel_uncertainty import RANGES, PixelErrors
from rigcal.registration.guidance.planner import Planner
from rigcal.registration.guidance.poses import AdvisedPose
from rigcal.registration.guidance.surroundings import FieldOfView, Surroundings, outer_size
from rigcal.registration.rig.bundle_adjustment import JointFit, finished, solve_roughly
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.route.board import BoardStage
from rigcal.workflows.route.outcome import Outcome, Request
from rigcal.workflows.route.stages import run_route

# In pixels, at the nearer of the ranges.
GOAL = 0.5
# So many poses are planned at once, to keep a person busy during the next solve.
PLANNED = 6
# More views are not worth taking once the whole plan would remove less than this share of the uncertainty.
MIN_GAIN = 0.05
_TOO_FEW = ("too_few_views", "few_views")
# Fewer views than this place a sensor too roughly to plan or to search by.
MIN_VIEWS = 4
_SCANS_KEPT = 4


@dataclass(frozen=True, eq=False)
class Guide:
    """``poses`` holds root_from_sensor of those that are placed, and ``sigmas`` the uncertainty in pixels by range.

    ``doubt`` is the weightiest thing that `calibrate` would hold against the result. ``may_stop`` says that it would
    accept it, and ``is_exhausted`` that more views would add little.
    """

    poses: Mapping[str, Transform] = field(default_factory=dict)
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    fields: Mapping[str, FieldOfView] = field(default_factory=dict)
    sigmas: Mapping[float, float] = field(default_factory=dict)
    plan: Sequence[AdvisedPose] = ()
    doubt: str = ""
    may_stop: bool = False
    is_exhausted: bool = False
    # By the board's index, its outer size.
    board_sizes: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @property
    def meets_goal(self) -> bool:
        return self.may_stop and self.sigmas.get(RANGES[0], 0) <= GOAL

    @property
    def is_enough(self) -> bool:
        return self.meets_goal or (self.may_stop and self.is_exhausted)


def solve_guide(
    path: Path, sensors: Collection[str], pending: AdvisedPose | None, skipped: Sequence[AdvisedPose]
) -> Guide:
    """``path`` is the views' rig.yaml, and ``sensors`` are those that have any yet."""
    rig = read_rig(path)
    present = {name: spec for name, spec in rig.sensors.items() if name in sensors}
    partial = rig.model_copy(update={"sensors": present, "root": None, "base_link": None, "frames": {}})
    try:
        with warnings.catch_warnings(action="ignore", category=RigcalWarning):
            outcome = run_route(partial, Request())
    except RigcalError as error:
        return Guide(doubt=str(error))
    return guide_of(outcome, rig.sensors, pending, skipped)


def guide_of(
    outcome: Outcome,
    sensors: Collection[str],
    pending: AdvisedPose | None = None,
    skipped: Sequence[AdvisedPose] = (),
    planned: int = PLANNED,
) -> Guide:
    stage, verdict = outcome.board, Verdict(tuple(outcome.findings))
    assert stage is not None
    doubts = [finding for finding in verdict.worst_first if finding.severity != "note"]
    # A warning's advice is mostly which poses to add, and the outline says that better.
    doubt = "" if not doubts else doubts[0].message if verdict.trusted else str(doubts[0])
    may_stop = verdict.trusted and set(sensors) <= stage.result.start.poses.keys() and not _are_too_few(doubts)
    fit = _joint_fit(stage)
    if fit is None or len(fit.problem.views) < MIN_VIEWS:
        return Guide(doubt=doubt, may_stop=may_stop and fit is None)
    model = fit.model
    errors = PixelErrors.of(fit, {name: one.usable for name, one in stage.fits.items()})
    surroundings = Surroundings(model, fit.problem.solved_views(), _clouds(stage, fit))
    plan = Planner(errors, surroundings).plan(planned, pending, skipped) if planned else []
    is_exhausted = bool(planned) and sum(pose.gain for pose in plan) < MIN_GAIN
    sigmas = errors.sigmas(_widening(stage))
    sizes = {index: outer_size(model, board) for index, board in enumerate(model.boards)}
    return Guide(model.poses, model.cameras, surroundings.fields, sigmas, plan, doubt, may_stop, is_exhausted, sizes)


def _are_too_few(doubts: Sequence[Finding]) -> bool:
    return any(finding.code in _TOO_FEW for finding in doubts)


def _joint_fit(stage: BoardStage) -> JointFit | None:
    """A camera that is linked to nothing has its lens alone to be uncertain of."""
    if stage.result.rig:
        return stage.result.rig.joint if stage.result.rig.model.cameras else None
    start = stage.result.start
    if not any(name in stage.fits and stage.fits[name].fitted for name in start.poses) or not start.views:
        return None
    return finished(solve_roughly(stage.seen.boards, start, stage.fits, {}), {}, ())


def _widening(stage: BoardStage) -> float:
    """By how much the jackknife made `calibrate` widen the poses' sigmas."""
    rig = stage.result.rig
    if rig is None:
        return 1.0
    formal = rig.joint.solution.covariance([("pose", name) for name in list(rig.model.poses)[1:]])
    return float(np.sqrt(np.max(np.diag(np.asarray(rig.uncertainty.repeatable.joint_covariance)) / np.diag(formal))))


def _clouds(stage: BoardStage, fit: JointFit) -> dict[str, list[Floats]]:
    clouds = {}
    for lidar in fit.model.lidars:
        views = [view.name for view in fit.problem.views if lidar in view.scans]
        scans = (stage.seen.scan(views[index], lidar) for index in scattered_picks(len(views), _SCANS_KEPT))
        clouds[lidar] = [scan.points for scan in scans if scan]
    return clouds
