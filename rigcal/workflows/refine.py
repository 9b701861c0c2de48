"""``rigcal refine``: a calibration, corrected from an ordinary drive."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import get_args

import rigcal
from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, require_choice
from rigcal.features.describing import Detector
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration, with_estimate
from rigcal.formats.refinement import Refinement
from rigcal.registration.problem.findings import Parameter, correction, parameters_of
from rigcal.registration.stereo.findings import CODE_PREFIX
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method
from rigcal.report.in_service_pages import write_refine_report
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.route.outcome import Outcome, Request
from rigcal.workflows.route.pair import DRIVE_FOLDER, PairOptions
from rigcal.workflows.route.report import write_route_report
from rigcal.workflows.route.stages import run_route

# What an earlier run said on these points is replaced. The rest of its verdict still stands.
_SUPERSEDED = ("usable", "unobserved", "no_match", "inconsistent", "corrected", "holds", "lens_from_drive")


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
    """Correct each sensor against the first LiDAR, and a stereo pair as it is at the recording's end.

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
    request = Request(given, board=False, pair=PairOptions(cameras, features, method, lenses))
    outcome = run_route(config, request)
    pair = outcome.pair
    refined = pair.refinement if pair and not outcome.drive else _refinement(config, given, outcome)
    if destination:
        refined.calibration.save(destination)
        if pair:
            write_refine_report(destination.parent, refined, pair.footage.frames, pair.footage.track)
        if outcome.drive or not pair:
            folder = destination.parent / (DRIVE_FOLDER if pair else "")
            title = f"Refinement on {config.path.name}"
            write_route_report(title, outcome, refined.verdict, folder, adopted=refined.adopted)
    return refined


def _refinement(rig: Rig, given: Calibration, outcome: Outcome) -> Refinement:
    verdict = Verdict((*_corrections(given, outcome), *outcome.findings))
    sensor_of = {placement.frame: placement.sensor for placement in outcome.placements}
    sensors = {sensor_of.get(name, name): parameters_of(result) for name, result in outcome.results.items()}
    sensors |= {name: {} for name in (outcome.drive.unaligned if outcome.drive else ()) if name not in sensors}

    pair = outcome.pair
    calibration = pair.refinement.calibration if pair and not pair.is_joint else given
    if outcome.changed:
        calibration = with_estimate(calibration, outcome.estimate)
    if changes := {name: _moved(numbers) for name, numbers in sensors.items() if _moved(numbers)}:
        note = {"rigcal": rigcal.__version__, "rig": rig.path.name, "changes": changes}
        calibration = replace(calibration, made_from={**calibration.made_from, "refined_on_drive": note})
    earlier = [one for one in (given.verdict.findings if given.verdict else ()) if not _is_superseded(one, outcome)]
    calibration = replace(calibration, verdict=Verdict((*earlier, *verdict.findings)))
    if pair:
        return replace(
            pair.refinement, calibration=calibration, adopted=outcome.changed, verdict=verdict, sensors=sensors
        )
    cameras, source = (tuple(outcome.drive.recording.cameras), "LiDAR") if outcome.drive else ((), "navigation")
    return Refinement(calibration, outcome.changed, cameras, {}, None, {}, (source,), verdict, sensors)


def _corrections(given: Calibration, outcome: Outcome) -> Iterator[Finding]:
    if posterior := outcome.posterior:
        if posterior.reference_moved:
            message = f"All other sensors are turned alike against {posterior.reference}, so it is the one that moved."
            yield Finding("note", "corrected", message)
        for name, result in posterior.sensors.items():
            if result.is_conclusive:
                yield correction(name, posterior.reference, result)
    if added := [frame for frame in outcome.estimate.frames if frame not in given.tree.frames]:
        yield Finding("note", "corrected", f"The drive added to the tree: {', '.join(added)}.")


def _moved(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    return {name: round(one.change, 5) for name, one in parameters.items() if one.status == "moved"}


def _is_superseded(finding: Finding, outcome: Outcome) -> bool:
    return finding.code in _SUPERSEDED or (outcome.pair is not None and finding.code.startswith(CODE_PREFIX))
