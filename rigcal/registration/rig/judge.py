"""The reasons to trust a solved rig, or not: its links, its left-out errors, its conditioning and its loops."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from rigcal.geometry.transform import worst_sigmas
from rigcal.registration.estimate import not_converged
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.consensus import recurrence
from rigcal.registration.rig.initialisation import Initialisation
from rigcal.registration.rig.left_out import summarise
from rigcal.registration.rig.model import SIZE
from rigcal.registration.rig.observability import helpful_pose, weak_direction
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.result import SolvedRig
from rigcal.verdict import Finding

Severity = Literal["note", "warning", "failure"]

# Each pair holds the limit for a warning, then for a failure. docs/verdict.md gives their reasons.
_SIGMA_ANGLE = (np.radians(0.25), np.radians(0.75))
_SIGMA_SHIFT = (0.015, 0.05)
_PLANE = (0.012, 0.04)
_EDGE = (0.012, 0.03)
_LOOP_ANGLE = np.radians(1)
_LOOP_SHIFT = 0.05
_TOGETHER_OVER_ALONE = (1.5, 4)
_TOGETHER_PIXELS = (0.3, 1.0)
_NOTED_FOCAL_CHANGE = 0.003
_SCALE = (0.007, 0.025)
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
        elif name in start.poses and link.agreeing < link.shared / 3:
            message = f"Only {link.agreeing} of the {link.shared} views that {name} shares agree on one transform."
            findings.append(Finding("failure", "disagreement", message, _SAME_RECORDING))
    return findings


def judge_rig(rig: SolvedRig, fits: Mapping[str, CameraFit]) -> list[Finding]:
    return [
        *not_converged(rig.joint.solution, "The bundle adjustment"),
        *_poses(rig),
        *_left_out(rig),
        *_conditioning(rig),
        *_cameras_together(rig, fits),
        *_loops(rig),
        *_focal_lengths(rig, fits),
        *_scale(rig),
        *_plausibility(rig),
    ]


def _grade(*measures: tuple[float, Sequence[float]]) -> Severity:
    """The worst grade of several values, each against its own limits. NaN fails."""
    passed = min(sum(value <= limit for limit in limits) for value, limits in measures)
    return ("failure", "warning", "note")[passed]


def why_unlinked(name: str, start: Initialisation) -> Finding:
    link, others = start.links.get(name), ", ".join(start.poses)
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


def _poses(rig: SolvedRig) -> Iterator[Finding]:
    for name in rig.model.poses:
        shared = [view for view in rig.views if name in view.sensors and len(view.sensors) > 1]
        distinct = round(float((1 / recurrence([view.root_from_board for view in shared])).sum()))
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


def _conditioning(rig: SolvedRig) -> Iterator[Finding]:
    for a, b in rig.strongest_links():
        covariance = rig.effective.covariance(a, b)
        assert covariance is not None
        turn, shift = worst_sigmas(covariance)
        severity = _grade((turn, _SIGMA_ANGLE), (shift, _SIGMA_SHIFT))
        message = (
            f"{b} is placed against {a} to {np.degrees(turn):.2g} deg and {1e3 * shift:.1f} mm (one sigma); the "
            f"weakest direction is {a}'s {weak_direction(covariance, a in rig.model.cameras)}."
        )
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
        if loop.angle > _LOOP_ANGLE or loop.distance > _LOOP_SHIFT:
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


def _scale(rig: SolvedRig) -> Iterator[Finding]:
    """A wrong square or focal length scales every range that a camera gives, and mostly hides in the translation."""
    solved = rig.joint.problem
    boards = {rig.model.boards[view.board].name for view in rig.views if view.images and view.scans}
    if not boards:
        return
    keys = [("scale", name) for name in sorted(boards)]
    freed = Problem(
        replace(solved.model, vectors={**solved.model.vectors, **{key: np.zeros(1) for key in keys}}),
        rig.views,
        solved.held,
    )
    freed.state = replace(freed.state, local_parameters=solved.state.local_parameters)
    equations = freed.solve(iterations=0).equations
    step = equations.step()[0]
    for key in keys:
        (at,) = equations.layout.columns[key]
        scale, sigma = step[at], np.sqrt(equations.global_covariance[at, at])
        if abs(scale) > 3 * sigma and (severity := _grade((abs(scale) - sigma, _SCALE))) != "note":
            message = (
                f"The LiDAR's ranges to the board '{key[1]}' are {100 * abs(scale):.1f}% "
                f"{'longer' if scale > 0 else 'shorter'} than the cameras', beyond a constant offset."
            )
            yield Finding(
                severity, "scale", message, "Measure the square across the whole print, and check the focal length."
            )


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
