"""Corners and whole views that do not fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.intrinsics.adjustment import MEDIAN_LENGTH, Adjustment, SeenBoard
from rigcal.registration.intrinsics.lens_fit import on_views
from rigcal.registration.pnp import estimate_board_poses, fixes_a_pose

# Sound corners have heavier tails than Gaussian noise; dropping them sooner predicts left-out views worse.
_CORNER_SIGMAS = 7
MIN_CORNER_ERROR_PX = 0.3
_VIEW_SIGMAS = 6
MIN_VIEW_ERROR_PX = 1.5
# Times the typical view's mean error.
_DOUBTFUL_VIEW = 1.25
# A fresh pose replaces such a view's if it cuts the error to this share.
_CLEARLY_BETTER = 0.9


def without_outliers(adjustment: Adjustment, everything: Sequence[SeenBoard]) -> Adjustment:
    """Solved again on those of ``everything`` that agree with it. What an earlier model rejected is judged afresh."""
    adjustment = _with_better_poses(adjustment)
    whole = on_everything(adjustment, everything)
    sigma = adjustment.typical_error()
    kept, poses = [], []
    for seen, pose, errors in zip(whole.seen, whole.poses, whole.by_view(np.hypot(*whole.residuals.T)), strict=True):
        typical = float(np.sort(errors)[len(errors) // 2])
        if not typical <= max(_VIEW_SIGMAS * MEDIAN_LENGTH * sigma, MIN_VIEW_ERROR_PX):
            continue
        # A blurred view is noisier throughout, which makes none of its corners wrong.
        good = errors < max(_CORNER_SIGMAS * max(sigma, typical / MEDIAN_LENGTH), MIN_CORNER_ERROR_PX)
        corners = seen.corners.only(good)
        if good.all() or fixes_a_pose(whole.boards[seen.board], corners):
            kept.append(seen._replace(corners=corners))
            poses.append(pose)
    if not kept or _ids(kept) == _ids(adjustment.seen):
        return adjustment
    return replace(adjustment, seen=kept, poses=np.array(poses), sigma=sigma).solved()


def on_everything(adjustment: Adjustment, everything: Sequence[SeenBoard]) -> Adjustment:
    """With the rejected corners and views back in, not yet solved."""
    poses = {seen.view: pose for seen, pose in zip(adjustment.seen, adjustment.poses, strict=True)}
    if missing := [seen for seen in everything if seen.view not in poses]:
        late = on_views(adjustment, missing)
        poses |= {seen.view: pose for seen, pose in zip(late.seen, late.poses, strict=True)}
    posed = [seen for seen in everything if seen.view in poses]
    return replace(adjustment, seen=posed, poses=np.array([poses[seen.view] for seen in posed]))


def _with_better_poses(adjustment: Adjustment) -> Adjustment:
    """Under a rough start, a far board may have settled on the wrong one of its two tilts."""
    before = _view_errors(adjustment)
    doubtful = np.flatnonzero(before > _DOUBTFUL_VIEW * np.median(before))
    if not len(doubtful):
        return adjustment
    poses, sightings = adjustment.poses.copy(), adjustment.sightings
    poses[doubtful] = estimate_board_poses(adjustment.camera, [sightings[view] for view in doubtful.tolist()], steps=6)
    better = _view_errors(replace(adjustment, poses=poses)) < _CLEARLY_BETTER * before
    if not better.any():
        return adjustment
    return replace(adjustment, poses=np.where(better[:, None, None], poses, adjustment.poses)).settled()


def _view_errors(adjustment: Adjustment) -> Floats:
    views = adjustment.term.views
    return np.bincount(views, np.hypot(*adjustment.residuals.T)) / np.bincount(views)


def _ids(views: Sequence[SeenBoard]) -> list[tuple[str, list[int]]]:
    return [(seen.view, seen.corners.ids.tolist()) for seen in views]
