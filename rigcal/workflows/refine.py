"""``rigcal refine``: a stereo pair's calibration, corrected from ordinary footage."""

from dataclasses import replace
from pathlib import Path

import rigcal
from rigcal.config.rig import read_rig
from rigcal.errors import InputError
from rigcal.features.describing import Detector
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.refinement import Refinement
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method
from rigcal.report.in_service_pages import TRACKED, write_refine_report
from rigcal.workflows.in_service.footage import Footage
from rigcal.workflows.in_service.stream import with_verdict


def refine(
    rig: StrPath,
    calibration: Calibration | StrPath,
    output: StrPath | None = None,
    *,
    cameras: tuple[str, str] | None = None,
    features: Detector = "orb",
    method: Method = "three-view",
    lenses: Lenses = "focal",
) -> Refinement:
    """Correct the pair as it is at the recording's end. The options are those of ``StereoMonitor``.

    With ``output``, that folder gets calibration.yaml, a report, and what ``monitor`` writes. The calibration is
    unchanged unless a new one is better on frames left out; if it also does not hold, its verdict says so.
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
    if destination:
        refined.calibration.save(destination)
        write_refine_report(destination.parent, refined, frames, track)
    return refined
