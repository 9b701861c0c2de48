"""From linked views to a solved rig, with the evidence that its verdict rests on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal, get_args

import numpy as np

from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import local_coordinates
from rigcal.optim.jackknife import widened
from rigcal.registration.rig.assumptions import Assumptions
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import Fold, jackknife_of_poses, left_out_errors, refit_folds, split
from rigcal.registration.rig.left_out import ViewError
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.pairwise import (
    CameraLidarPair,
    PairMethod,
    find_pairs,
    solve_cameras_alone,
    solve_pairwise,
)
from rigcal.registration.rig.uncertainty import RigUncertainty, rig_uncertainty, star
from rigcal.registration.rig.views import LinkedView

Method = Literal["joint", "pnp", "rigid"]
# Enough to compare the methods; the chosen one gets more, for its covariance.
COMPARISON_FOLDS = 5


@dataclass(frozen=True)
class Loop:
    """LiDAR to one camera to another, against the cameras' own stereo result: the gap in radians and metres."""

    lidar: str
    cameras: tuple[str, str]
    angle: float
    distance: float


@dataclass(frozen=True, eq=False)
class SolvedRig:
    """``model`` and ``tree`` are the chosen method's.

    ``left_out`` holds, for each method that could run, every view's errors under a fit that did not see it.
    """

    method: Method
    model: RigModel
    views: list[LinkedView]
    uncertainty: RigUncertainty
    left_out: dict[str, list[ViewError]]
    loops: list[Loop]
    joint: JointFit

    @property
    def tree(self) -> FrameTree:
        return self.uncertainty.tree

    def strongest_links(self) -> list[tuple[str, str]]:
        """The pairs that share the most views and together join all sensors; a camera comes first in its pair."""
        counts = Counter(pair for view in self.views for pair in combinations(view.sensors, 2))
        group, links = {name: name for name in self.model.poses}, []
        for (a, b), _ in counts.most_common():
            if group[a] != group[b]:
                links.append((a, b))
                group = {name: group[a] if label == group[b] else label for name, label in group.items()}
        return links


def assess(fit: JointFit, assumptions: Assumptions, method: Method = "joint") -> SolvedRig:
    model, views, folds = fit.model, fit.problem.solved_views(), refit_folds(fit)
    uncertainty = rig_uncertainty(fit, folds, assumptions)
    rig = SolvedRig("joint", model, views, uncertainty, {"joint": left_out_errors(folds, views)}, [], fit)
    if not model.cameras or not model.lidars:
        return rig
    cameras_alone = solve_cameras_alone(fit.problem)
    pairs = find_pairs(model, views, cameras_alone)
    if not pairs:
        return rig
    rig = replace(rig, loops=_loops(pairs, cameras_alone.model, views))
    for other in get_args(PairMethod):
        parts = split(views) if other == method else split(views, COMPARISON_FOLDS)
        folds = [Fold(part, solve_pairwise(model, pairs, other, part.tolist())) for part in parts]
        rig.left_out[other] = left_out_errors(folds, views)
        if other == method:
            rig = _by_pairs(rig, other, solve_pairwise(model, pairs, other), folds)
    return rig


def _by_pairs(rig: SolvedRig, method: PairMethod, model: RigModel, folds: Sequence[Fold]) -> SolvedRig:
    """The spread of its folds misses a method's bias, so its gap to the joint solve counts too."""
    root, *others = model.poses
    gap = np.concatenate([local_coordinates(rig.model.transform(root, n), model.transform(root, n)) for n in others])
    spread = jackknife_of_poses(folds, model, [(root, name) for name in others])
    known = rig.uncertainty
    trees = (
        star(model, widened(np.asarray(tree.joint_covariance), spread) + np.outer(gap, gap))
        for tree in (known.tree, known.effective, known.repeatable)
    )
    return replace(
        rig,
        method=method,
        model=model,
        uncertainty=RigUncertainty(next(trees), next(trees), next(trees), known.cameras),
    )


def _loops(pairs: Sequence[CameraLidarPair], stereo: RigModel, views: Sequence[LinkedView]) -> list[Loop]:
    shared = {frozenset(two) for view in views for two in combinations(view.images, 2)}
    loops = []
    for first, second in combinations(pairs, 2):
        if first.lidar == second.lidar and frozenset((first.camera, second.camera)) in shared:
            through_lidar = first.solve("pnp") @ second.solve("pnp").inverse()
            gap = through_lidar.difference(stereo.transform(first.camera, second.camera))
            loops.append(Loop(first.lidar, (first.camera, second.camera), *gap))
    return loops
