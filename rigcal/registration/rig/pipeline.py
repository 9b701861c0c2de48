"""From detections to a judged rig."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.progress import map_on_all_cores
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.assumptions import Assumptions
from rigcal.registration.rig.background import Background
from rigcal.registration.rig.bundle_adjustment import JointFit, finished, solve_roughly, with_views
from rigcal.registration.rig.causes import mirrored_sensor, mistaken, wrong_assumption
from rigcal.registration.rig.consensus import Hypothesis, Pairings
from rigcal.registration.rig.image_outlines import ImageReader, outlines_from_images, with_seen_centres
from rigcal.registration.rig.initialisation import Initialisation, Linker
from rigcal.registration.rig.judge import MIN_POSES, judge_dropped, judge_links, judge_rig
from rigcal.registration.rig.lens_trial import try_free_lenses
from rigcal.registration.rig.model import CENTRE, SIZE, SKEW
from rigcal.registration.rig.outline import first_outline
from rigcal.registration.rig.pattern_matching import Patterned, with_patterns
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.result import Method, SolvedRig, assess
from rigcal.registration.rig.rigidity import find_knock
from rigcal.registration.rig.swaps import swapped_intrinsics
from rigcal.registration.rig.views import LinkedView, ScanSighting
from rigcal.targets.board import Board
from rigcal.targets.in_images.outline import SeenOutline
from rigcal.targets.observations import BoardInScan, Dropped, View
from rigcal.verdict import Finding, Verdict

# Measures the board in a view's scan where it is expected: given the view, the LiDAR, lidar_from_outline and the size.
SecondLook = Callable[[LinkedView, str, Transform, tuple[float, float]], BoardInScan | None]
# A beam's width and the gaps between lines make a board look larger by up to this share.
MAX_SIZE_EXCESS = 0.1


@dataclass(frozen=True, eq=False)
class BoardResult:
    """``rig`` is None when no two sensors could be linked. ``start`` says which could, and why the others not.

    ``dropped`` is in the order of events: a sighting that a second look recovered is still among them.
    """

    start: Initialisation
    rig: SolvedRig | None
    findings: list[Finding]
    dropped: list[Dropped]
    # The camera or board that a finding blames for a wrong assumption.
    blamed: str | None = None

    @property
    def sighting_count(self) -> int:
        return sum(len(view.sensors) for view in self.rig.views) if self.rig else 0

    def poorly_linked(self, views: Sequence[View], lidars: Sequence[str]) -> list[str]:
        """The LiDARs that have the board in under half of the views that they may have seen."""
        used = Counter(lidar for view in (self.rig.views if self.rig else ()) for lidar in view.scans)
        offered = Counter(lidar for view in views for lidar in view.scans)
        return [lidar for lidar in lidars if used[lidar] < max(offered[lidar] / 2, MIN_POSES + 1)]

    @property
    def estimate(self) -> Estimate:
        if self.rig is None:
            alone = next(iter(self.start.poses), None)
            return Estimate(FrameTree(alone) if alone else None, findings=self.findings)
        model = self.rig.model
        lidars = {name: Lidar(model.range_offset(name)) for name in model.lidars}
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
    background: Background | None = None,
    range_offsets: Mapping[str, float] | None = None,
) -> BoardResult:
    """``range_offsets`` holds those that are known, and stay as they are."""
    fits = {name: fit for name, fit in fits.items() if fit.camera}
    start = Linker(boards, views, fits, lidars).link()
    if len(start.poses) < 2:
        return BoardResult(start, None, mirrored_sensor(boards, views, fits, lidars, start) if fits else [], [])
    read_image = background.read_image if background else None
    fit = _adjusted(boards, start, fits, range_offsets or {}, second_look, read_image)
    assumptions = Assumptions(fit)
    rig = assess(fit, assumptions, method)
    findings = [*judge_links(start), *fit.doubts, *swapped_intrinsics(boards, views, fits), *judge_rig(rig, fits)]
    findings += [*judge_dropped(rig, views), *try_free_lenses(rig, assumptions.given_lenses)]
    if Verdict(tuple(findings)).level != "good" or len(start.poses) < len(fits) + len(lidars):
        findings += mirrored_sensor(boards, views, fits, lidars, start)

    def solve(views: Sequence[View], fits: Mapping[str, CameraFit], lidars: Sequence[str]) -> JointFit | None:
        start = Linker(boards, views, fits, lidars).link()
        return _adjusted(boards, start, fits, range_offsets or {}) if len(start.poses) > 1 else None

    # Wrong intrinsics make near and far views differ too. Whichever explains more is the cause.
    winners, knock = mistaken(assumptions, fit), find_knock(fit, assumptions, views, fits, solve)
    if knock and background:
        split = [view.name for view in views].index(knock.first_after)
        knock = knock.against_the_room(background.angles(fit.model, views[:split], views[split:]), list(start.poses))
    is_outscored = knock and winners and knock.score and winners[0].chi_square > knock.score and not knock.turned
    if knock and not is_outscored:
        findings.append(knock.finding(list(start.poses)))
    if winners and (knock is None or knock.is_refuted or is_outscored):
        findings.append(wrong_assumption(winners[0], fit))
    return BoardResult(start, rig, findings, [*start.dropped, *fit.dropped], winners[0].name if winners else None)


def _adjusted(
    boards: Sequence[Board],
    start: Initialisation,
    fits: Mapping[str, CameraFit],
    range_offsets: Mapping[str, float],
    second_look: SecondLook | None = None,
    read_image: ImageReader | None = None,
) -> JointFit:
    fit = solve_roughly(boards, start, fits, range_offsets)
    outlines: dict[str, SeenOutline] = {}
    if read_image:
        seen = outlines_from_images(fit.model, fit.problem.solved_views(), read_image)
        if outlines := seen.outlines:
            fit = with_views(fit, seen.views, with_seen_centres(fit.model, outlines))
    if patterned := with_patterns(fit.problem, fit.solution):
        fit = with_views(fit, patterned.views, doubts=patterned.doubts)
    if second_look and (fuller := _look_again(fit, second_look)):
        fit = with_views(fit, fuller.views, doubts=fuller.doubts)
    return finished(fit, outlines, range_offsets)


def _look_again(fit: JointFit, second_look: SecondLook) -> Patterned | None:
    """The views, with the boards that the unaided search missed or took with a stand. None if there are none."""
    model, views = fit.model, fit.problem.solved_views()
    judged = {(one.view, one.sensor) for one in fit.dropped}
    # The median of the scans' own sizes, as the fitted one grows with every stand that was taken for the board.
    sizes = {
        number: first_outline(board, scanned, model)[SIZE]
        for number, board in enumerate(model.boards)
        if (scanned := [view for view in views if view.board == number and view.scans])
    }
    missing = [
        (index, lidar)
        for index, view in enumerate(views)
        for lidar in model.lidars
        if (view.name, lidar) not in judged and view.motion is None
        if view.board in sizes
        if lidar not in view.scans or _is_misshapen(view.scans[lidar].found, sizes[view.board])
    ]

    def look(place: tuple[int, str]) -> BoardInScan | None:
        view, lidar = views[place[0]], place[1]
        outline = model.vectors["outline", model.boards[view.board].name]
        board_from_outline = Transform.from_rpy((0, 0, outline[SKEW]), (*outline[CENTRE], 0))
        expected = model.poses[lidar].inverse() @ view.root_from_board @ board_from_outline
        found = second_look(view, lidar, expected, tuple(sizes[view.board]))
        if found is None:
            return None
        pairings = Pairings(
            {0: [Hypothesis(expected, (0,))]}, {0: [Hypothesis(found.lidar_from_outline, (0, 1, 2, 3))]}
        )
        return found if pairings.matches(Transform()) else None

    results = list(map_on_all_cores(look, missing, "Looking again"))
    for (index, lidar), found in zip(missing, results, strict=True):
        if found and (len(found.edge_rays) or lidar not in views[index].scans):
            views[index] = replace(views[index], scans={**views[index].scans, lidar: ScanSighting(found)})
    if not any(results):
        return None
    patterned = with_patterns(Problem(model, views, fit.problem.held), fit.solution) or Patterned(views, [])
    views = list(patterned.views)
    # A wall is flat too. With no edges, only the pattern shows that the board is there.
    for index, lidar in missing:
        if (scan := views[index].scans.get(lidar)) and not len(scan.found.edge_rays) and not scan.pattern:
            views[index] = views[index].without(lidar)
    return replace(patterned, views=views)


def _is_misshapen(found: BoardInScan, size: Floats) -> bool:
    """Whether a stand or a hand has clung to the board, and gave it edges of their own."""
    return bool(len(found.edge_rays) and (np.sort(found.size) / np.sort(size)).max() > 1 + MAX_SIZE_EXCESS)
