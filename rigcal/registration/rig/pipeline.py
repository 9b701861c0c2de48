"""From detections to a judged rig."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.progress import map_on_all_cores
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.bundle_adjustment import JointFit, finished, solve_roughly, with_views
from rigcal.registration.rig.consensus import Hypothesis, Pairings
from rigcal.registration.rig.initialisation import Initialisation, Linker
from rigcal.registration.rig.judge import judge_links, judge_rig
from rigcal.registration.rig.model import CENTRE, RANGE_OFFSET, SIZE, SKEW
from rigcal.registration.rig.result import Method, SolvedRig, assess
from rigcal.registration.rig.swaps import swapped_intrinsics
from rigcal.registration.rig.views import LinkedView, ScanSighting
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInScan, Dropped, View
from rigcal.verdict import Finding

# Measures the board in a view's scan where it is expected: given the view, the LiDAR, lidar_from_outline and the size.
SecondLook = Callable[[LinkedView, str, Transform, tuple[float, float]], BoardInScan | None]


@dataclass(frozen=True, eq=False)
class BoardResult:
    """``rig`` is None when no two sensors could be linked. ``start`` says which could, and why the others not.

    ``dropped`` is in the order of events: a sighting that a second look recovered is still among them.
    """

    start: Initialisation
    rig: SolvedRig | None
    findings: list[Finding]
    dropped: list[Dropped]

    @property
    def estimate(self) -> Estimate:
        if self.rig is None:
            alone = next(iter(self.start.poses), None)
            return Estimate(FrameTree(alone) if alone else None, findings=self.findings)
        model = self.rig.model
        lidars = {name: Lidar(float(model.vectors["lidar", name][RANGE_OFFSET])) for name in model.lidars}
        time_offsets = {name: float(value[0]) for (kind, name), value in model.vectors.items() if kind == "time"}
        return Estimate(self.rig.tree, model.cameras, lidars, time_offsets, self.findings)


def calibrate_on_boards(
    boards: Sequence[Board],
    views: Sequence[View],
    fits: Mapping[str, CameraFit],
    lidars: Sequence[str],
    *,
    method: Method = "joint",
    second_look: SecondLook | None = None,
    range_offsets: Mapping[str, float] | None = None,
) -> BoardResult:
    """``range_offsets`` holds those that are known, and stay as they are."""
    start = Linker(boards, views, {name: fit for name, fit in fits.items() if fit.camera}, lidars).link()
    if len(start.poses) < 2:
        return BoardResult(start, None, [], [])
    fit = solve_roughly(boards, start, fits, range_offsets or {})
    if second_look and (fuller := _look_again(fit, second_look)):
        fit = with_views(fit, fuller)
    rig, dropped = assess(finished(fit), method), [*start.dropped, *fit.dropped]
    findings = [*judge_links(start), *swapped_intrinsics(boards, views, fits), *judge_rig(rig, fits)]
    return BoardResult(start, rig, findings, dropped)


def _look_again(fit: JointFit, second_look: SecondLook) -> list[LinkedView] | None:
    """The views, with the boards that the unaided search missed. None if it missed none."""
    model, views = fit.model, fit.problem.solved_views()
    judged = {(one.view, one.sensor) for one in fit.dropped}
    missing = [
        (index, lidar)
        for index, view in enumerate(views)
        for lidar in model.lidars
        if lidar not in view.scans and (view.name, lidar) not in judged and view.motion is None
        if ("outline", model.boards[view.board].name) in model.vectors
    ]

    def look(place: tuple[int, str]) -> BoardInScan | None:
        view, lidar = views[place[0]], place[1]
        outline = model.vectors["outline", model.boards[view.board].name]
        board_from_outline = Transform.from_rpy((0, 0, outline[SKEW]), (*outline[CENTRE], 0))
        expected = model.poses[lidar].inverse() @ view.root_from_board @ board_from_outline
        found = second_look(view, lidar, expected, tuple(outline[SIZE]))
        if found is None:
            return None
        pairings = Pairings(
            {0: [Hypothesis(expected, (0,))]}, {0: [Hypothesis(found.lidar_from_outline, (0, 1, 2, 3))]}
        )
        return found if pairings.matches(Transform()) else None

    results = list(map_on_all_cores(look, missing, "Looking again"))
    for (index, lidar), found in zip(missing, results, strict=True):
        if found:
            views[index] = replace(views[index], scans={**views[index].scans, lidar: ScanSighting(found)})
    return views if any(results) else None
