"""Ordinary mistakes, named: for each thing taken as given the alternative is fitted too, and the best one speaks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rigcal.registration.intrinsics.given import CENTRE_LIMITS, FOCAL_LIMITS, wrong_centre, wrong_focal_length
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.assumptions import Alternative, Assumptions
from rigcal.registration.rig.bundle_adjustment import JointFit, with_intrinsics_freed
from rigcal.registration.rig.initialisation import Initialisation, Linker
from rigcal.targets.board import Board
from rigcal.targets.observations import View
from rigcal.verdict import Finding

CAUSES = (
    *("unpaired_names", "mirrored", "moved_during_recording", "swapped_intrinsics", "intrinsics"),
    *("identical_boards", "board_moved", "scale", "board_not_seen"),
)
# What any of the causes may bring about.
_SYMPTOMS = (
    *("left_out", "conditioning", "stereo", "loop", "range_offset", "board_size", "not_converged"),
    *("disagreement", "ambiguous", "dropped_views", "too_few_views", "one_pose"),
)
# Chance passes the least of these once in 5,000 tests. A lens's are higher, as a board's own faults feign a little.
_CHI_SQUARE_LIMITS = {"focal": 30.0, "centre": 45.0, "scale": 14.0}
# A scale error past these is a warning, then a failure.
_SCALE_LIMITS = (0.005, 0.025)
# The mirror image must link this many times better, and by one view more.
_MIRROR_GAIN = 1.2


def one_cause_first(findings: Sequence[Finding]) -> list[Finding]:
    """A cause stands in for its symptoms and for the lesser causes, and is as severe as the worst of them."""
    code = next((code for code in CAUSES if any(finding.code == code for finding in findings)), None)
    if code is None:
        return list(findings)
    explained = [f for f in findings if f.severity != "note" and f.code in (*_SYMPTOMS, *CAUSES)]
    severe = any(finding.severity == "failure" for finding in explained)
    causes = [replace(f, severity="failure") if severe else f for f in explained if f.code == code]
    return [*causes, *(finding for finding in findings if finding not in explained)]


def mistaken(assumptions: Assumptions, fit: JointFit) -> list[Alternative]:
    """The alternatives that win and that matter, the clearest first."""
    winners = []
    for found in assumptions.alternatives:
        focal = fit.model.cameras[found.name].fx if found.kind == "centre" else 1
        limit = {"focal": FOCAL_LIMITS, "centre": CENTRE_LIMITS, "scale": _SCALE_LIMITS}[found.kind][0] * focal
        if np.linalg.norm(found.change) > limit and found.chi_square > _CHI_SQUARE_LIMITS[found.kind]:
            winners.append(found)
    return sorted(winners, key=lambda found: -found.chi_square)


def wrong_assumption(winner: Alternative, fit: JointFit) -> Finding:
    if winner.kind == "scale":
        share = float(winner.change[0])
        message = (
            f"The LiDAR's ranges to the board '{winner.name}' are {abs(share):.1%} "
            f"{'longer' if share > 0 else 'shorter'} than the cameras', beyond a constant offset."
        )
        advice = "Measure the square across the whole print, and check the focal length."
        return Finding("failure" if abs(share) > _SCALE_LIMITS[1] else "warning", "scale", message, advice)
    # The score test's step is linear, and the noise was estimated with the mistake in it. A solve has neither flaw.
    given, refitted = fit.model.cameras[winner.name], with_intrinsics_freed(fit, winner.name, winner.kind == "centre")
    if winner.kind == "focal":
        return wrong_focal_length(winner.name, given, refitted.fx / given.fx - 1)
    return wrong_centre(winner.name, given, np.array([refitted.cx - given.cx, refitted.cy - given.cy]))


def mirrored_sensor(
    boards: Sequence[Board],
    views: Sequence[View],
    fits: Mapping[str, CameraFit],
    lidars: Sequence[str],
    start: Initialisation,
) -> list[Finding]:
    """A board is flat, so each view of a mirrored sensor looks right by itself. Only the views together show it."""
    scores = {name: Linker(boards, views, fits, lidars, mirrored=name).link().score for name in [*lidars, *fits]}
    if len(scores) < 2:
        return []
    name = max(scores, key=lambda name: round(scores[name], 6))
    if scores[name] < _MIRROR_GAIN * start.score + 1:
        return []
    others = [other for other in scores if other != name]
    causes = {
        True: "Its scans are left-handed: one axis is negated, or two are swapped.",
        False: "Its images are flipped.",
    }
    message = f"'{name}' sees the mirror image of what {', '.join(others)} sees. {causes[name in lidars]}"
    if len(others) == 1:
        message += f" Or else the {'scans' if others[0] in lidars else 'images'} of '{others[0]}' are mirrored."
    advice = "Export the scans in a right-handed frame, and the images unflipped."
    return [Finding("failure", "mirrored", message, advice)]
