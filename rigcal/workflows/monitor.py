"""``rigcal monitor``: whether a stereo pair's calibration holds through a recording."""

from dataclasses import dataclass
from pathlib import Path

from rigcal.config.rig import read_rig
from rigcal.features.describing import Detector
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.registration.stereo.refinement import FrameHealth
from rigcal.report.in_service_pages import write_monitor_report
from rigcal.verdict import Verdict
from rigcal.workflows.in_service.findings import monitor_verdict
from rigcal.workflows.in_service.footage import Footage


@dataclass(frozen=True)
class MonitorResult:
    """The ``verdict`` is untrustworthy if the calibration no longer holds at the end."""

    cameras: tuple[str, str]
    frames: tuple[FrameHealth, ...]
    verdict: Verdict


def monitor(
    rig: StrPath,
    calibration: Calibration | StrPath,
    output: StrPath | None = None,
    *,
    cameras: tuple[str, str] | None = None,
    features: Detector = "orb",
) -> MonitorResult:
    """Judge each frame. With ``output``, that folder gets health.csv, health.png, report.html and report.json."""
    footage = Footage(read_rig(rig), as_calibration(calibration), cameras, features)
    frames = tuple(footage.play())
    result = MonitorResult(footage.monitor.cameras, frames, monitor_verdict(frames))
    if output is not None:
        write_monitor_report(Path(output), result.cameras, frames, result.verdict)
    return result
