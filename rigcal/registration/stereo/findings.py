"""The verdicts of monitor and refine. Every code starts with ``stereo_``."""

import re
from collections.abc import Mapping, Sequence

from rigcal.registration.stereo.health import WINDOW
from rigcal.registration.stereo.online_calibrator import Proposal
from rigcal.registration.stereo.refinement import FrameHealth, Parameter
from rigcal.verdict import Finding, Verdict

CODE_PREFIX = "stereo_"
_UNDECIDED = Finding(
    "warning",
    "stereo_undecided",
    "No frame had enough matching points, so the calibration could not be checked.",
    "Use footage with light and texture, and check that the two cameras' frames were taken together.",
)
# A LiDAR that far from the pair, in pixels of disparity, contradicts it.
MAX_DISPARITY_PX = 2.0
# And the navigation, in the distance travelled.
MAX_TRAVEL_PERCENT = 1.5
_LARGE_BASELINE_DEG = 1.0
_ROUGH_ANGLE_DEG = 0.1


def monitor_verdict(frames: Sequence[FrameHealth]) -> Verdict:
    decided = [frame for frame in frames if frame.state != "undecided"]
    if not decided:
        return Verdict((_UNDECIDED,))
    alarms, findings = [frame for frame in decided if frame.state == "decalibrated"], []
    if decided[-1].state == "decalibrated":
        start = max((at + 1 for at, frame in enumerate(decided) if frame.state != "decalibrated"), default=0)
        since = f"since frame {decided[start].frame}" if start else "from the first frame on"
        message = (
            f"The calibration has not held {since}. At the end the epipolar error is {decided[-1].epipolar_px:.2f} px, "
            f"and {decided[-1].inlier_ratio:.0%} of the matches fit."
        )
        findings.append(Finding("failure", "stereo_decalibrated", message, "Run 'rigcal refine' on this footage."))
    elif alarms:
        message = f"The calibration holds at the end, but did not in {len(alarms)} frames, from {alarms[0].frame}."
        findings.append(Finding("warning", "stereo_recovered", message, "Look for a loose mount or dropped frames."))
    else:
        advice = "Epipolar errors barely show a small yaw; 'rigcal refine' checks that too."
        findings.append(Finding("note", "stereo_holds", "The calibration holds throughout.", advice))
    if 2 * len(decided) < len(frames) or all(frame.state == "undecided" for frame in frames[-4 * WINDOW :]):
        message = f"Only {len(decided)} of {len(frames)} frames could be judged, the last of them {decided[-1].frame}."
        findings.append(Finding("warning", "stereo_mostly_undecided", message, "Check the lenses and the exposure."))
    return Verdict(tuple(findings))


def refine_verdict(
    proposal: Proposal | None, parameters: Mapping[str, Parameter], camera: str, alarmed: bool
) -> Verdict:
    if proposal is None:
        return Verdict((_not_mended() if alarmed else _UNDECIDED,))
    trial = proposal.trial
    if trial.better:
        moved = ", ".join(
            _in_words(name, f"by {one.change:+.3f}") for name, one in parameters.items() if one.status == "moved"
        )
        findings = [Finding("note", "stereo_refined", f"'{camera}' was corrected: {moved}. {_gains(proposal)}")]
    elif alarmed:
        return Verdict((_not_mended(),))
    else:
        message = "Nothing better was found on the frames left out of the fit, so the calibration is unchanged."
        findings = [Finding("note", "stereo_unchanged", message)]
    return Verdict((*findings, *_caveats(proposal, parameters, camera)))


def _in_words(key: str, figure: str = "") -> str:
    """A key that ends in its unit, such as ``first_focal_percent``, with that unit after the ``figure``."""
    stem, unit = re.fullmatch(r"(.*?)(?:_(deg|px|percent))?", key).groups("")  # type: ignore[union-attr]
    name = stem.replace("_", " ").replace("focal", "focal length").replace("lidar", "LiDAR")
    return f"{name} {figure} {unit}".strip() if figure else name


def _not_mended() -> Finding:
    return Finding(
        "failure",
        "stereo_not_mended",
        "The calibration does not hold, and no correction made it hold on the frames left out. It is unchanged.",
        "Check that the cameras are not swapped and fire together. Then try --lenses all, or calibrate with a board.",
    )


def _gains(proposal: Proposal) -> str:
    gains = ", ".join(
        _in_words(kind, f"error from {before:.2f} to {after:.2f}")
        for kind, (before, after) in proposal.trial.errors.items()
    )
    return f"On data left out of the fit: {gains}."


def _caveats(proposal: Proposal, parameters: Mapping[str, Parameter], camera: str) -> list[Finding]:
    findings, trial = [], proposal.trial
    if unseen := [_in_words(name) for name, one in parameters.items() if one.status == "unobserved"]:
        message = f"The footage does not show these well enough, so they keep their values: {', '.join(unseen)}."
        findings.append(Finding("note", "stereo_unobserved", message))
    rough = [name for name in ("pitch_deg", "yaw_deg", "roll_deg") if parameters[name].sigma > _ROUGH_ANGLE_DEG]
    if rough and trial.better and not trial.holds[0]:
        spreads = ", ".join(_in_words(name, f"to {parameters[name].sigma:.2f}") for name in rough)
        message = f"The pair has moved, and the data fixes only {spreads}, so depths may be off."
        findings.append(
            Finding("warning", "stereo_weak_angle", message, "Add a LiDAR scan, or drive past near things.")
        )
    if proposal.since:
        message = "The pair moved during the recording. Only the frames after that were used."
        findings.append(Finding("note", "stereo_knocked", message))
    if proposal.fit.navigation_contradicted:
        message = "The navigation's motion disagrees with the images, and was not used."
        findings.append(Finding("warning", "stereo_navigation", message, "Check its 'frame', and its times."))
    elif (mismatch := trial.travel_percent) > MAX_TRAVEL_PERCENT and "LiDAR" not in proposal.fit.sources:
        message = (
            f"The pair's distances and the navigation's differ by {mismatch:.1f}%. The footage cannot tell whether "
            "the navigation's scale is off, or both focal lengths and with them all depths."
        )
        advice = "Check the navigation's scale. Add a LiDAR scan, or drive through bends."
        findings.append(Finding("warning", "stereo_scale", message, advice))
    if (left := trial.errors.get("lidar_disparity_px", (0, 0))[trial.better]) > MAX_DISPARITY_PX * proposal.pair.pixel:
        message = f"The pair's depths and the LiDAR's still differ by {left:.1f} px of disparity."
        findings.append(Finding("warning", "stereo_lidar", message, "Check the LiDAR's calibration and its times."))
    shift = max(abs(one.change) for name, one in parameters.items() if name.startswith("baseline"))
    if trial.better and shift > _LARGE_BASELINE_DEG:
        message = f"The baseline turned by {shift:.1f} deg, as if the other camera moved, or they fire apart."
        findings.append(
            Finding(
                "warning", "stereo_other_camera", message, f"Check their times, or list '{camera}' first in --cameras."
            )
        )
    return findings
