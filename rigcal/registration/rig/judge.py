"""The reasons to trust a solved rig, or not: its links, its left-out errors, its conditioning and its loops."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rigcal.geometry.transform import worst_sigmas
from rigcal.registration.estimate import not_converged
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.initialisation import Initialisation, LinkSupport
from rigcal.registration.rig.left_out import summarise
from rigcal.registration.rig.model import SIZE
from rigcal.registration.rig.observability import helpful_pose, weak_direction
from rigcal.registration.rig.result import SolvedRig
from rigcal.registration.rig.terms.scan_error import ScanErrorTerm
from rigcal.targets.observations import View
from rigcal.targets.recurrence import distinct_poses
from rigcal.verdict import Finding, Severity

# Each pair holds the limit for a warning, then for a failure. docs/verdict.md gives their reasons.
_SIGMA_ANGLE = (np.radians(0.25), np.radians(0.75))
_SIGMA_DISTANCE = (0.02, 0.05)
_PLANE = (0.012, 0.04)
_EDGE = (0.012, 0.03)
# On a stand, a board lies within 2 mm of its place in every scan. It moved if it is off by both of these.
_STILL_BOARD = 0.006
_STILL_BOARD_ANGLE = np.radians(0.15)
_LOOP_ANGLE = np.radians(1)
_LOOP_DISTANCE = 0.05
_TOGETHER_OVER_ALONE = (1.5, 4)
_TOGETHER_PIXELS = (0.3, 1.0)
_NOTED_FOCAL_CHANGE = 0.003
_DROPPED_SHARE = (0.25, 0.67)
_RANGE_OFFSET = 0.08
_SIZE = 0.04
MIN_POSES = 3
_ENOUGH_POSES = 6
_MORE_POSES = "Capture 10 to 20 poses, near and far, left and right, each tilted another way."
_SAME_RECORDING = "Check that the files come from one recording and are paired rightly, and that the board stood still."


def judge_links(start: Initialisation) -> list[Finding]:
    findings = []
    for name, link in start.links.items():
        if name in start.poses and link.ambiguous:
            message = f"The views fit {name} just as well with the board turned over, so its pose may be far off."
            findings.append(Finding("failure", "ambiguous", message, _MORE_POSES))
        elif name in start.poses and link.agreeing < link.shared / 3 and _is_mostly_blind(link):
            findings.append(_board_not_seen(name, link))
        elif name in start.poses and link.agreeing < link.shared / 3:
            message = f"Only {link.agreeing} of the {link.shared} views that {name} shares agree on one transform."
            findings.append(Finding("failure", "disagreement", message, _SAME_RECORDING))
    return findings


def judge_rig(rig: SolvedRig, fits: Mapping[str, CameraFit]) -> list[Finding]:
    return [
        *not_converged(rig.joint.solution.converged, "The bundle adjustment"),
        *_poses(rig),
        *_left_out(rig),
        *_conditioning(rig),
        *_cameras_together(rig, fits),
        *_loops(rig),
        *_focal_lengths(rig, fits),
        *_plausibility(rig),
    ]


def _grade(*measures: tuple[float, Sequence[float]]) -> Severity:
    """The worst grade of several values, each against its own limits. NaN fails."""
    passed = min(sum(value <= limit for limit in limits) for value, limits in measures)
    return ("failure", "warning", "note")[passed]


def why_unlinked(name: str, start: Initialisation) -> Finding:
    link, others = start.links.get(name), ", ".join(start.poses)
    if link and link.shared and _is_mostly_blind(link) and link.agreeing <= link.shared / 2:
        return _board_not_seen(name, link)
    if link is None or not link.shared:
        message = f"{name} has no link to {others}: they never saw the board at the same moment."
        return Finding("failure", "unlinked", message, f"Add views that {name} and one of those sensors both see.")
    if link.shared < MIN_POSES:
        message = f"{name} shares too few usable views with {others}: {link.shared}."
        return Finding("failure", "too_few_views", message, _MORE_POSES)
    if link.agreeing > link.shared / 2:
        message = f"The {link.shared} views that {name} shares with {others} show one board pose, repeated."
        return Finding("failure", "one_pose", message, _MORE_POSES)
    message = f"{name} has no link to {others}: no one transform fits the {link.shared} views that they share."
    return Finding("failure", "disagreement", message, _SAME_RECORDING)


def _is_mostly_blind(link: LinkSupport) -> bool:
    return link.offered >= _ENOUGH_POSES and link.plausible < link.offered / 2


def _board_not_seen(name: str, link: LinkSupport) -> Finding:
    message = f"{name} shows nothing like the board in {link.offered - link.plausible} of the {link.offered} views."
    advice = "Hold the board within its field of view and closer, and check the board's `square` and `size`."
    return Finding("failure", "board_not_seen", message, advice)


def _poses(rig: SolvedRig) -> Iterator[Finding]:
    for name in rig.model.poses:
        shared = [view for view in rig.views if name in view.sensors and len(view.sensors) > 1]
        distinct = distinct_poses([view.root_from_board for view in shared])
        if distinct < _ENOUGH_POSES:
            message = f"{name} is linked by too few distinct board poses: {distinct}, in {len(shared)} usable views."
            severity: Severity = "failure" if distinct <= MIN_POSES else "warning"
            yield Finding(severity, "too_few_views", message, _MORE_POSES)


def _left_out(rig: SolvedRig) -> Iterator[Finding]:
    for name in rig.model.lidars:
        errors = [error for error in rig.left_out[rig.method] if error.sensor == name]
        summary = summarise(errors)
        if "plane" not in summary:
            continue
        plane, edge = summary["plane"], summary.get("edge", 0)
        severity = _grade((plane, _PLANE), (edge, _EDGE))
        message = (
            f"On {len({error.view for error in errors})} views left out of the fit, {name}'s points lie "
            f"{1e3 * plane:.1f} mm from the board's plane and {1e3 * edge:.1f} mm from its edges."
        )
        if "pattern" in summary:
            message += f" The pattern that its intensities show is {1e3 * summary['pattern']:.1f} mm off."
        if severity == "note":
            yield Finding(severity, "left_out", message)
        else:
            advice = "Check the intrinsics and the square's size, hold the board still, and bring it closer."
            yield Finding(severity, "left_out", f"{message} Sound data leaves under {1e3 * _PLANE[0]:.0f} mm.", advice)
            yield from _board_moved(rig, name, severity)


def _board_moved(rig: SolvedRig, lidar: str, severity: Severity) -> Iterator[Finding]:
    """Errors of range and of scale move a board along the rays. Only the board's own motion takes it across them."""
    *_, sideways, depth = ScanErrorTerm.noise(rig.joint.model, lidar)
    if sideways > max(_STILL_BOARD, _STILL_BOARD_ANGLE * rig.joint.problem.usual_range(lidar)):
        message = (
            f"The board moved between the moments at which {lidar} and the other sensors saw it: from view to view it "
            f"lies {1e3 * sideways:.0f} mm to either side and {1e3 * depth:.0f} mm nearer or further (RMS)."
        )
        advice = "Rest the board on a stand. Or record continuously, with timestamps, to have its motion fitted."
        yield Finding(severity, "board_moved", message, advice)


def _conditioning(rig: SolvedRig) -> Iterator[Finding]:
    for a, b in rig.strongest_links():
        covariance, in_image = rig.tree.covariance(a, b), rig.uncertainty.effective.covariance(a, b)
        assert covariance is not None and in_image is not None
        angle, distance = worst_sigmas(covariance)
        severity = _grade((angle, _SIGMA_ANGLE), (distance, _SIGMA_DISTANCE))
        message = (
            f"{b} is placed against {a} to {np.degrees(angle):.2g} deg and {1e3 * distance:.1f} mm (one sigma); the "
            f"weakest direction is {a}'s {weak_direction(covariance, a in rig.model.cameras)}."
        )
        seen_angle, seen_distance = worst_sigmas(in_image)
        if severity != "note" and _grade((seen_angle, _SIGMA_ANGLE), (seen_distance, _SIGMA_DISTANCE)) != severity:
            severity = "warning"
            message += " Much of that cancels against the camera's intrinsics, so use the two together."
        yield Finding(severity, "conditioning", message, "" if severity == "note" else helpful_pose(rig, a, b))


def _cameras_together(rig: SolvedRig, fits: Mapping[str, CameraFit]) -> Iterator[Finding]:
    shared = {view.name for view in rig.views if len(view.images) > 1}
    for name in rig.model.cameras:
        together = summarise(e for e in rig.left_out["joint"] if e.sensor == name and e.view in shared).get("corners")
        if together is None:
            continue
        alone = np.sqrt(2) * fits[name].sigma
        limits = np.maximum(np.multiply(_TOGETHER_OVER_ALONE, alone), alone + np.array(_TOGETHER_PIXELS))
        severity = _grade((together, limits.tolist()))
        message = (
            f"On left-out views shared with other cameras, {name}'s corners are off by {together:.2f} px, against "
            f"{alone:.2f} px by itself."
        )
        advice = "Check each camera's intrinsics, and that the cameras fire together or the board stood still."
        yield Finding(severity, "stereo", message, "" if severity == "note" else advice)


def _loops(rig: SolvedRig) -> Iterator[Finding]:
    for loop in rig.loops:
        # The loop is closed by the rough method, so it can raise a doubt but not overrule the joint solve.
        if loop.angle > _LOOP_ANGLE or loop.distance > _LOOP_DISTANCE:
            first, second = loop.cameras
            message = (
                f"The loop {loop.lidar} -> {first} -> {second} misses the cameras' own stereo result by "
                f"{np.degrees(loop.angle):.2f} deg and {1e3 * loop.distance:.0f} mm."
            )
            yield Finding("warning", "loop", message, f"Check the intrinsics of {first} and {second}.")


def _focal_lengths(rig: SolvedRig, fits: Mapping[str, CameraFit]) -> Iterator[Finding]:
    """Small, far boards tell focal length from distance poorly. The LiDAR's ranges do, and that deserves a word."""
    for name, camera in rig.model.cameras.items():
        alone = fits[name].camera
        scanned = [view for view in rig.views if name in view.images and view.scans]
        if alone and scanned and abs(change := camera.fx / alone.fx - 1) > _NOTED_FOCAL_CHANGE:
            farthest = max(np.linalg.norm(fits[name].poses[view.name].translation) for view in scanned)
            message = (
                f"The images alone give {name} a focal length of {alone.fx:.1f} px, which would leave the farthest "
                f"board about {1e3 * abs(change) * farthest:.0f} mm off the LiDAR's plane. The LiDAR's ranges moved it "
                f"to {camera.fx:.1f} px."
            )
            yield Finding("note", "focal_length_from_ranges", message)


def judge_dropped(rig: SolvedRig, views: Sequence[View]) -> Iterator[Finding]:
    """A few wrong pairs are ordinary. Many, or the very last, may be a knock too small or too late to be shown."""
    kept = {view.name: view.sensors for view in rig.views}
    shared = [view for view in views if len((view.images.keys() | view.scans.keys()) & rig.model.poses.keys()) > 1]
    for name in rig.model.poses:
        with_sensor = [view for view in shared if name in view.images or name in view.scans]
        lost = [view.name for view in with_sensor if name not in kept.get(view.name, ())]
        if name in rig.model.lidars and len(rig.model.lidars) > 1:
            # With many LiDARs, most are out of sight of most boards, and show only furniture.
            lost = [view for view in lost if view in {one.view for one in rig.joint.dropped if one.sensor == name}]
        severity = _grade((len(lost) / max(len(with_sensor), 1), _DROPPED_SHARE))
        message = f"{name} disagrees with the other sensors in {len(lost)} of its {len(with_sensor)} views"
        if severity != "note":
            yield Finding(severity, "dropped_views", f"{message}.", _SAME_RECORDING)
        elif lost and lost[-1] == with_sensor[-1].name:
            advice = "If a sensor was knocked just then, this is the pose from before. Test it with `rigcal check`."
            yield Finding("warning", "dropped_views", f"{message}, among them the last, {lost[-1]}.", advice)


def _plausibility(rig: SolvedRig) -> Iterator[Finding]:
    vectors = rig.joint.model.vectors
    for name in rig.model.lidars:
        if abs(offset := rig.joint.model.range_offset(name)) > _RANGE_OFFSET:
            message = f"{name}'s range offset came out at {1e3 * offset:+.0f} mm, more than LiDARs usually have."
            yield Finding("warning", "range_offset", message, "Check the square's size and the focal length.")
    for board in rig.model.boards:
        if board.size and ("outline", board.name) in vectors:
            width, height = size = vectors["outline", board.name][SIZE]
            if np.abs(size - board.size).max() > _SIZE:
                message = (
                    f"The scans show the board '{board.name}' as {width:.3f} x {height:.3f} m, not as its `size` says."
                )
                yield Finding("warning", "board_size", message, "Measure the board and its square again.")
