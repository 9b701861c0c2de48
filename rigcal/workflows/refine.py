"""``rigcal refine``: a calibration, corrected from an ordinary drive."""

from dataclasses import replace
from pathlib import Path
from typing import get_args

import rigcal
from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, require_choice
from rigcal.features.describing import Detector
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.refinement import Refinement
from rigcal.recording.synced_frames import calibrated, choose_pair
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method
from rigcal.registration.stereo.refinement import FrameHealth
from rigcal.report.in_service_pages import TRACKED, Track, write_refine_report
from rigcal.verdict import Verdict
from rigcal.workflows.driving.aligning import DriveOutcome
from rigcal.workflows.driving.beside_stereo import DRIVE_FOLDER, beside_pair, end_of_pair, parts_to_run, start_of_pair
from rigcal.workflows.driving.correcting import align_calibrated, refinement_of, with_drive_verdict
from rigcal.workflows.driving.reporting import write_drive_report
from rigcal.workflows.navigating.in_service import has_only_motion, refine_motion, review_motion
from rigcal.workflows.stereo_footage import Footage
from rigcal.workflows.stereo_monitor import with_verdict


@outputs_of("refine")
def refine(
    rig: RigInput,
    calibration: Calibration | StrPath,
    output: StrPath | None = None,
    *,
    cameras: tuple[str, str] | None = None,
    features: Detector = "orb",
    method: Method = "three-view",
    lenses: Lenses = "focal",
) -> Refinement:
    """Correct each sensor against the first LiDAR, then a stereo pair as it is at the recording's end.

    The frames of motion sensors are corrected too, or added if the calibration lacks them.

    The options are the pair's, as in ``StereoMonitor``; with ``cameras`` only that pair is corrected. With ``output``,
    that folder gets calibration.yaml and a report, and for a pair what ``monitor`` writes. The calibration is unchanged
    unless a new one is better on frames left out; if it also does not hold, its verdict says so.
    """
    given, config = as_calibration(calibration), read_rig(rig)
    destination = None if output is None else Path(output) / "calibration.yaml"
    if (
        destination
        and not isinstance(calibration, Calibration)
        and destination.exists()
        and destination.samefile(calibration)
    ):
        raise InputError(
            f"{destination}: this is the calibration to refine, and is never overwritten. Choose another -o."
        )
    for what, choice, choices in (
        ("detector", features, Detector),
        ("method", method, Method),
        ("lenses", lenses, Lenses),
    ):
        require_choice(what, choice, get_args(choices))
    against_lidar, has_pair = (True, False) if has_only_motion(config) else parts_to_run(config, given, cameras)
    if not against_lidar:
        refined, frames, track = _refine_pair(config, given, cameras, features, method, lenses)
        if destination:
            refined.calibration.save(destination)
            write_refine_report(destination.parent, refined, frames, track)
        return refined

    outcome = None if has_only_motion(config) else align_calibrated(config, given)
    refined = driven = _noted(refinement_of(outcome, given), config) if outcome else _unchanged(given)
    if outcome and has_pair:
        pair = choose_pair(None, calibrated(config, given, "camera", 2), given)
        refined, frames, track = _refine_both(config, given, outcome, driven, pair, features, method, lenses)
    before_motion = len(refined.verdict.findings)
    refined, placements = refine_motion(review_motion(config, refined.calibration, outcome), refined)
    if destination:
        refined.calibration.save(destination)
        if has_pair:
            write_refine_report(destination.parent, refined, frames, track)
        folder = destination.parent / (DRIVE_FOLDER if has_pair else "")
        verdict = Verdict((*driven.verdict.findings, *refined.verdict.findings[before_motion:]))
        title = f"Refinement on {config.path.name}"
        write_drive_report(title, outcome, placements, verdict, folder, adopted=refined.adopted)
    return refined


def _unchanged(given: Calibration) -> Refinement:
    return Refinement(with_drive_verdict(given, given, ()), False, (), {}, None, {}, ("navigation",), Verdict())


def _noted(driven: Refinement, rig: Rig) -> Refinement:
    if not driven.adopted:
        return driven
    changes = {
        sensor: {name: round(own.change, 5) for name, own in parameters.items() if own.status == "moved"}
        for sensor, parameters in driven.sensors.items()
    }
    note = {"rigcal": rigcal.__version__, "rig": rig.path.name, "changes": changes}
    made_from = {**driven.calibration.made_from, "refined_on_drive": note}
    return replace(driven, calibration=replace(driven.calibration, made_from=made_from))


def _refine_both(
    config: Rig,
    given: Calibration,
    outcome: DriveOutcome,
    driven: Refinement,
    pair: tuple[str, str],
    features: Detector,
    method: Method,
    lenses: Lenses,
) -> tuple[Refinement, list[FrameHealth], Track]:
    is_drive = outcome.drive.is_drive
    findings = beside_pair(driven.verdict, is_drive)
    driven = replace(driven, calibration=with_drive_verdict(driven.calibration, given, findings))
    start = start_of_pair(outcome, given, driven.calibration, pair) if is_drive else given
    if config.navigation and (config.navigation.frame or config.root_frame) not in given.tree.frames:
        config = config.model_copy(update={"sensors": config.lidars | config.cameras})
    refined, frames, track = _refine_pair(config, start, pair, features, method, lenses)
    if is_drive and (again := end_of_pair(outcome, refined.calibration, driven.calibration, pair)):
        start = replace(driven.calibration, tree=again.tree)
        refined, frames, track = _refine_pair(config, start, pair, features, method, lenses)
    verdict = Verdict((*refined.verdict.findings, *findings))
    adopted = refined.adopted or (is_drive and driven.adopted)
    return replace(refined, adopted=adopted, verdict=verdict, sensors=driven.sensors), frames, track


def _refine_pair(
    config: Rig, given: Calibration, cameras: tuple[str, str] | None, features: Detector, method: Method, lenses: Lenses
) -> tuple[Refinement, list[FrameHealth], Track]:
    footage = Footage(config, given, cameras, features, method, lenses, with_other_sensors=True)
    frames, track = [], []
    for health in footage.play():
        frames.append(health)
        if tracked := footage.monitor.tracked:
            track.append((health.frame, {name: tracked[name] for name in TRACKED}))
    refined = footage.monitor.refine()
    if refined.adopted:
        changes = {name: round(own.change, 5) for name, own in refined.parameters.items() if own.status == "moved"}
        note = {
            "rigcal": rigcal.__version__,
            "rig": config.path.name,
            "cameras": list(refined.cameras),
            "method": method,
        }
        made_from = {**given.made_from, "refined": note | {"changes": changes}}
        refined = replace(refined, calibration=replace(refined.calibration, made_from=made_from))
    elif not refined.verdict.trusted:
        refined = replace(refined, calibration=with_verdict(given, refined.verdict))
    return refined, frames, track
