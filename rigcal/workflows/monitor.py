"""``rigcal monitor``: whether a calibration holds through a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rigcal.config.rig import RigInput, read_rig
from rigcal.features.describing import Detector
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.registration.drive.health import WindowHealth
from rigcal.registration.problem.findings import softened
from rigcal.registration.stereo.findings import monitor_verdict
from rigcal.registration.stereo.refinement import FrameHealth
from rigcal.report.drive_pages import write_health_report
from rigcal.report.in_service_pages import write_monitor_report
from rigcal.verdict import Verdict
from rigcal.workflows.route.drive_health import follow_drive
from rigcal.workflows.route.pair import DRIVE_FOLDER, parts_to_run
from rigcal.workflows.stereo_footage import Footage


@dataclass(frozen=True)
class MonitorResult:
    """The ``verdict`` is untrustworthy if the calibration no longer holds at the end.

    ``frames`` are those of the stereo pair ``cameras``, if there is one. ``sensors`` holds each sensor's health against
    the first LiDAR, if there is one, a second at a time.
    """

    cameras: tuple[str, ...]
    frames: tuple[FrameHealth, ...]
    verdict: Verdict
    sensors: Mapping[str, tuple[WindowHealth, ...]] = field(default_factory=dict)


@outputs_of("monitor")
def monitor(
    rig: RigInput,
    calibration: Calibration | StrPath,
    output: StrPath | None = None,
    *,
    cameras: tuple[str, str] | None = None,
    features: Detector = "orb",
    scheduler: str | None = None,
) -> MonitorResult:
    """Judge each sensor against the first LiDAR, and a stereo pair frame by frame; with ``cameras``, only that pair.

    With ``output``, that folder gets health.csv, health.png, report.html and report.json. Where those are a pair's, the
    LiDAR's are in its subfolder drive. ``scheduler`` is the address of a Dask cluster, which takes the LiDAR's part.
    """
    config, given = read_rig(rig, absolute=bool(scheduler)), as_calibration(calibration)
    against_lidar, has_pair = parts_to_run(config, given, cameras)
    footage = Footage(config, given, cameras, features) if has_pair else None
    drive = follow_drive(config, given, scheduler) if against_lidar else None
    if drive and output is not None:
        write_health_report(Path(output, DRIVE_FOLDER if footage else ""), drive.lidar, drive.sensors, drive.verdict)
    if footage is None:
        assert drive is not None
        return MonitorResult(
            tuple(name for name in drive.sensors if name in config.cameras), (), drive.verdict, drive.sensors
        )
    frames = tuple(footage.play())
    verdict = Verdict(
        (*monitor_verdict(frames).findings, *(softened(drive.verdict.findings, drive.is_drive) if drive else ()))
    )
    if output is not None:
        write_monitor_report(Path(output), footage.monitor.cameras, frames, verdict)
    return MonitorResult(footage.monitor.cameras, frames, verdict, drive.sensors if drive else {})
