"""The route's stages, in order: observe and propose, solve and decide, grow the tree, and challenge the result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration, as_estimate
from rigcal.progress import logged_stage
from rigcal.registration.problem.findings import against_guess, doubts, softened
from rigcal.registration.problem.posterior import solve_posterior
from rigcal.registration.problem.sensors import Sensor
from rigcal.registration.rig.causes import one_cause_first
from rigcal.registration.rig.recheck import BOARD_RESOLUTION, board_evidence
from rigcal.verdict import Finding
from rigcal.workflows.route.board import calibrate_with_board, review_with_board
from rigcal.workflows.route.origins import (
    Origins,
    about_origin,
    about_origins,
    at_origins,
    find_origins,
    in_frames_of_points,
    stated_origins,
)
from rigcal.workflows.route.outcome import Outcome, Request
from rigcal.workflows.route.tree_growth import calibrate_beams, complete_tree

if TYPE_CHECKING:
    from rigcal.workflows.route.motion import MotionSession


def run_route(rig: Rig, request: Request) -> Outcome:
    given = request.given
    has_board = request.board and bool(rig.target)
    with logged_stage("the scans' origins"):
        origins = find_origins(rig) if given is None else _origins_beside(rig, request, given)
        centred = about_origins(rig, origins)
    with logged_stage("per-beam corrections"):
        known = calibrate_beams(centred) if given is None else as_estimate(given)
        outcome = Outcome(replace(known, tree=known.tree and at_origins(known.tree, origins)))

    outcome = _with_board(centred, request, outcome) if has_board else _with_drive(rig, centred, request, outcome)
    motion = _motion_session(rig, request, outcome, shares_odometry=not origins)
    if motion and given:
        outcome = _with_motion(motion, outcome, origins)

    with logged_stage("the joint problem"):
        outcome = _solved(request, outcome)
    groups = [in_frames_of_points(group, origins) for group in outcome.board.other_groups] if outcome.board else []
    estimate = in_frames_of_points(outcome.estimate, origins) if request.writes else outcome.estimate
    if request.writes:
        with logged_stage("LiDAR to LiDAR, the vehicle, declared frames and motion sensors"):
            is_needed = not rig.target if given is None else outcome.drive is None
            grown, added = complete_tree(rig, estimate, motion, groups, only_motion=bool(given), is_needed=is_needed)
        changed = outcome.changed or grown.frames != estimate.frames
        outcome = replace(outcome, placements=[*outcome.placements, *added], changed=changed)
        estimate = grown
    outcome = replace(outcome, estimate=estimate)
    return replace(outcome, findings=one_cause_first(list(dict.fromkeys(_findings(rig, request, outcome)))))


def _origins_beside(rig: Rig, request: Request, given: Calibration) -> Origins:
    """A calibration that does not state them may be another tool's. A stereo pair by itself needs none."""
    if request.pair:
        from rigcal.workflows.route.pair import parts_to_run

        if not parts_to_run(rig, given, request.pair.cameras)[0]:
            return {}
    stated = stated_origins(rig, given)
    return {**find_origins(about_origins(rig, stated)), **stated}


def _with_board(rig: Rig, request: Request, outcome: Outcome) -> Outcome:
    """With no calibration and no other data, the bundle adjustment's own posterior is the problem's."""
    with logged_stage("the board"):
        if request.given is None:
            board = calibrate_with_board(rig, request.method, request.cache, outcome.known.lidars, request.from_view)
            return replace(outcome, board=board, known=outcome.known.merged(board.estimate))
        assert outcome.known.tree is not None
        board = review_with_board(rig, replace(request.given, tree=outcome.known.tree), request.cache)
    if board.result.rig is None:
        return replace(outcome, board=board)
    evidence = board_evidence(board.result.rig)
    sensors = dict.fromkeys(evidence.poses, Sensor("calibration", BOARD_RESOLUTION))
    return replace(outcome, board=board, sensors=sensors, evidence=[evidence])


def _with_drive(rig: Rig, centred: Rig, request: Request, outcome: Outcome) -> Outcome:
    """Every sensor against the first LiDAR, and a stereo pair against itself."""
    has_only_motion = bool(rig.unknown_frames or rig.base_link) or request.given is None
    if not rig.cameras and len(rig.lidars) < 2 and has_only_motion:
        return outcome
    from rigcal.workflows.route.drive import with_drive
    from rigcal.workflows.route.pair import parts_to_run, with_pair, with_proposed_pair

    against_lidar, has_pair = True, False
    if request.given and request.pair:
        against_lidar, has_pair = parts_to_run(rig, request.given, request.pair.cameras)
    if against_lidar:
        with logged_stage("the drive"):
            tree = outcome.known.tree
            given = replace(request.given, tree=tree) if request.given and tree else None
            outcome = with_drive(centred, given, outcome, request.writes)
    with logged_stage("the stereo pair"):
        if request.given is None:
            return with_proposed_pair(centred, outcome)
        return with_pair(rig, request.given, request.pair, outcome) if has_pair and request.pair else outcome


def _motion_session(rig: Rig, request: Request, outcome: Outcome, shares_odometry: bool) -> MotionSession | None:
    """None where no frame is placed by the vehicle's motion. A board or a pair alone does not judge such frames."""
    if not (rig.base_link or rig.unknown_frames):
        return None
    if request.given and (outcome.board or (outcome.pair and not outcome.drive)):
        return None
    from rigcal.workflows.route.motion import MotionSession

    return MotionSession(rig, outcome.known.lidars, outcome.drive if shares_odometry else None, request.given)


def _with_motion(motion: MotionSession, outcome: Outcome, origins: Origins) -> Outcome:
    """The motion sensors whose frames the calibration has."""
    from rigcal.registration.navigation.mounting import MOTION_RESOLUTION

    placements = motion.review()
    evidence = [about_origin(one, origins) for placement in placements if (one := placement.evidence)]
    sensors = {frame: Sensor("calibration", MOTION_RESOLUTION) for one in evidence for frame in one.poses}
    offsets = {placement.frame: motion.time_offset(placement.sensor) for placement in placements}
    known = replace(
        outcome.known, time_offsets={**outcome.known.time_offsets, **{f: t for f, t in offsets.items() if t}}
    )
    return replace(
        outcome,
        known=known,
        placements=placements,
        sensors={**outcome.sensors, **sensors},
        evidence=[*outcome.evidence, *evidence],
    )


def _solved(request: Request, outcome: Outcome) -> Outcome:
    if not outcome.evidence:
        return replace(outcome, estimate=outcome.known)
    posterior = solve_posterior(outcome.known, outcome.sensors, outcome.evidence, fuse=request.writes)
    estimate = posterior.estimate
    for placement in outcome.placements:
        # A motion sensor's time offset stands under its own name too.
        if placement.frame in posterior.sensors and posterior.sensors[placement.frame].moved:
            offsets = dict.fromkeys((placement.sensor, placement.frame), estimate.time_offsets.get(placement.frame, 0))
            estimate = estimate.merged(replace(placement.estimate, tree=None, time_offsets=offsets))
    return replace(outcome, posterior=posterior, estimate=estimate, changed=outcome.changed or posterior.changed)


def _findings(rig: Rig, request: Request, outcome: Outcome) -> Iterator[Finding]:
    """That one kind of data cannot tell is a failure only where nothing else could."""
    yield from outcome.estimate.findings
    if outcome.pair:
        yield from outcome.pair.refinement.verdict.findings
    if drive := outcome.drive:
        of_drive = drive.findings()
        for name in drive.alignments:
            of_drive += doubts(name, drive.lidar, outcome.results[name])
            if drive.starts[name].source == "guess":
                of_drive += against_guess(name, drive.starts[name].sensor.pose, drive.alignments[name].fit.sensor.pose)
        yield from softened(of_drive, drive.recording.is_drive) if outcome.pair else of_drive
    if request.given is None:
        unplaced = [name for name in rig.lidars | rig.cameras if name not in outcome.estimate.frames]
        if outcome.board:
            yield from outcome.board.why_unplaced(rig, unplaced)
        else:
            yield from (_unlinked(name) for name in unplaced if name in rig.lidars)
        return
    if outcome.board:
        yield from outcome.board.doubts_of_review(rig)
    for placement in outcome.placements:
        if placement.frame in request.given.tree.frames:
            yield from placement.findings(is_needed=outcome.drive is None)


def _unlinked(lidar: str) -> Finding:
    advice = "Give it a `guess` and a scene that another LiDAR sees too, or use a board."
    return Finding("failure", "unlinked", f"{lidar} has no link to the other sensors.", advice)
