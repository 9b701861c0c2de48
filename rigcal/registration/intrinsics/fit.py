"""One camera from its views of the boards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rigcal.arrays import Bools
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.models import model_name
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.intrinsics.adjustment import Adjustment, SeenBoard
from rigcal.registration.intrinsics.given import loose_prior
from rigcal.registration.intrinsics.judgement import CAPTURE, MIN_VIEWS, judge_fit, judge_given, too_few_views
from rigcal.registration.intrinsics.left_out import leave_out_views
from rigcal.registration.intrinsics.lens_fit import as_model, first_fit, on_views
from rigcal.registration.intrinsics.outliers import without_outliers
from rigcal.registration.intrinsics.result import CameraFit, ModelScore
from rigcal.registration.intrinsics.selection import ModelTrial, fit_glass_alone, fit_models
from rigcal.registration.intrinsics.uncertainty import parameter_covariance
from rigcal.registration.pnp import fixes_a_pose
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage, Dropped, View
from rigcal.targets.recurrence import distinct_poses
from rigcal.verdict import Finding

_VIEWS_TO_DOUBT_GIVEN = 6
MAX_VIEWS_TO_CHECK = 30


def fit_camera(
    name: str,
    image_size: tuple[int, int],
    boards: Sequence[Board],
    views: Sequence[View],
    *,
    model: str = "auto",
    known: Camera | None = None,
    every_model: bool = False,
    refine: bool = False,
    usable: Bools | None = None,
) -> CameraFit:
    """A ``known`` camera is held fixed; with the windshield model, the glass in front of it is fitted.

    ``every_model`` makes "auto" try also those that it would pass over. Views that cannot fix the camera give a
    failure among the findings. With ``refine``, a known lens is only a start. ``usable`` is a coarse grid over the
    image, false where it is dark or masked.
    """
    model = model_name(model, ("auto", "windshield"))
    offered = [
        SeenBoard(view.name, view.board, _near_image(view.images[name], image_size))
        for view in views
        if name in view.images
    ]
    seen = [one for one in offered if fixes_a_pose(boards[one.board], one.corners)]
    # These matrices are too small to gain from threads, and lose much to them on a busy machine.
    with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        if known is None:
            fit = _fit_free(name, image_size, boards, seen, "all" if every_model and model == "auto" else model)
        elif refine and isinstance(known, Lens) and model != "windshield":
            fit = _fit_from(Adjustment(name, boards, seen, known, np.zeros(0)))
        else:
            fit = _fit_known(Adjustment(name, boards, seen, known, np.zeros(0)), glass=model == "windshield")
        if fit.covariance is not None:
            fit = replace(fit, usable=usable)
            fit = replace(fit, findings=judge_fit(name, fit))
    posed = {one.view for one in seen}
    reason = "too few corners, or all on one line"
    return replace(
        fit, dropped=[Dropped(one.view, name, reason) for one in offered if one.view not in posed] + fit.dropped
    )


def _fit_free(
    name: str, image_size: tuple[int, int], boards: Sequence[Board], seen: list[SeenBoard], model: str
) -> CameraFit:
    if len(seen) < MIN_VIEWS:
        return CameraFit(findings=[too_few_views(name, len(seen))])
    try:
        return _judged(*fit_models(first_fit(name, image_size, boards, seen), seen, model), seen)
    except np.linalg.LinAlgError:
        return _no_solution(name)


def _fit_known(unposed: Adjustment, glass: bool) -> CameraFit:
    name, seen = unposed.name, unposed.seen
    try:
        held = without_outliers(on_views(unposed, seen).settled(), seen)
    except np.linalg.LinAlgError:
        advice = "Check its images and its intrinsics."
        finding = Finding("failure", "too_few_views", f"Camera '{name}' has no usable view of a board.", advice)
        return CameraFit(findings=[finding], camera=unposed.camera)
    if not glass or not isinstance(held.camera, Lens):
        fit = _described(held, seen)
        return replace(fit, left_out_rms=fit.rms, findings=_doubts(held))
    if len(held.seen) < MIN_VIEWS:
        return CameraFit(findings=[too_few_views(name, len(held.seen))])
    try:
        trial = fit_glass_alone(held, seen)
        return _judged(trial, [trial], seen)
    except np.linalg.LinAlgError:
        return _no_solution(name)


def _fit_from(unposed: Adjustment) -> CameraFit:
    name, seen, lens = unposed.name, unposed.seen, unposed.camera
    if len(seen) < MIN_VIEWS:
        return CameraFit(findings=[too_few_views(name, len(seen))])
    try:
        freed = replace(on_views(unposed, seen), prior=loose_prior(unposed.key, lens))
        trial = ModelTrial(without_outliers(freed.settled(), seen))
        return _judged(trial, [trial], seen)
    except np.linalg.LinAlgError:
        return _no_solution(name)


def _doubts(held: Adjustment) -> list[Finding]:
    """Whether a free lens predicts views that it never saw much better than the given one does."""
    # A lens bent to one pose predicts that pose's other views, so repeats prove nothing.
    if len(held.seen) < _VIEWS_TO_DOUBT_GIVEN or distinct_poses(list(map(Transform, held.poses))) < MIN_VIEWS:
        return []
    stride = -(-len(held.seen) // MAX_VIEWS_TO_CHECK)
    few = replace(held, seen=held.seen[::stride], poses=held.poses[::stride])
    lens = held.camera.lens if isinstance(held.camera, WindshieldCamera) else held.camera
    try:
        refit = as_model(replace(few, camera=lens), lens.model).solved(iterations=10, tolerance=1)
        given_rms = float(np.sqrt(2 * np.mean(few.residuals**2)))
        left_out = leave_out_views(refit)
        return judge_given(lens, given_rms, refit, left_out.rms, parameter_covariance(refit, left_out))
    except np.linalg.LinAlgError:
        return []


def _judged(chosen: ModelTrial, trials: list[ModelTrial], seen: Sequence[SeenBoard]) -> CameraFit:
    adjustment = chosen.adjustment
    if len(adjustment.seen) < MIN_VIEWS:
        return CameraFit(findings=[too_few_views(adjustment.name, len(adjustment.seen))])
    camera, left_out = adjustment.camera, chosen.left_out
    covariance = parameter_covariance(adjustment, left_out)
    if not (np.isfinite(covariance).all() and np.isfinite(left_out.rms) and min(camera.fx, camera.fy) > 0):
        return _no_solution(adjustment.name)
    return replace(
        _described(adjustment, seen),
        left_out_rms=left_out.rms,
        view_left_out_rms={one.view: float(rms) for one, rms in zip(adjustment.seen, left_out.view_rms, strict=True)},
        covariance=covariance,
        models=[_score(trial) for trial in trials],
    )


def _described(adjustment: Adjustment, seen: Sequence[SeenBoard]) -> CameraFit:
    kept = {one.view: len(one.corners.ids) for one in adjustment.seen}
    reason = "its corners fit no pose of the board"
    return CameraFit(
        adjustment,
        camera=adjustment.camera,
        dropped=[Dropped(one.view, adjustment.name, reason) for one in seen if one.view not in kept],
        outlier_corners=sum(len(one.corners.ids) - kept[one.view] for one in seen if one.view in kept),
    )


def _score(trial: ModelTrial) -> ModelScore:
    adjustment = trial.adjustment
    return ModelScore(adjustment.camera, trial.left_out.rms, adjustment.term.pixels, adjustment.residuals)


def _no_solution(name: str) -> CameraFit:
    return CameraFit(
        findings=[Finding("failure", "degenerate", f"No lens fits the views of camera '{name}'.", CAPTURE)]
    )


def _near_image(seen: BoardInImage, image_size: tuple[int, int]) -> BoardInImage:
    good = np.flatnonzero((np.abs(seen.pixels / image_size - 0.5) < 1).all(axis=1))
    return replace(seen, pixels=seen.pixels.astype(float)).only(good)
