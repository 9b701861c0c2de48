"""The report of a run with no board."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.visibility import Shot
from rigcal.fusion.whole_scan import colours_of_scan
from rigcal.geometry.transform import Transform
from rigcal.registration.drive.observability import MountEstimate
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.report.drive_pages import recording_section, sensor_figures, sensor_section
from rigcal.report.overlays import overlay_picture
from rigcal.report.page import Page, Picture, Section
from rigcal.report.render import write_report
from rigcal.sensors.cameras.images import to_colour8
from rigcal.verdict import Verdict
from rigcal.workflows.driving.aligning import DriveOutcome
from rigcal.workflows.navigating.reporting import motion_sections
from rigcal.workflows.navigating.session import Placement

# The range, in metres, at which the overlays' colours start. They end at eight times that.
_NEAR = 5.0


def drive_sections(outcome: DriveOutcome) -> tuple[list[Section], dict[str, Any]]:
    figures = {
        "lidar": outcome.lidar,
        "scans": outcome.drive.motion.timing.description if outcome.submaps else "taken as standing",
        "stretches": [dict(zip(("start_s", "end_s", "metres"), own, strict=True)) for own in outcome.submaps],
        "sensors": {name: sensor_figures(result) for name, result in outcome.results.items()},
    }
    sensors = [
        sensor_section(name, outcome.lidar, sensor_figures(result), _overlays(outcome, name))
        for name, result in outcome.results.items()
    ]
    return [*sensors, recording_section(figures)], {"drive": figures}


def write_drive_report(
    title: str,
    outcome: DriveOutcome | None,
    placements: Sequence[Placement],
    verdict: Verdict,
    folder: Path,
    **more: Any,
) -> None:
    sections, figures = drive_sections(outcome) if outcome else ([], {})
    of_motion = motion_sections(placements)
    write_report(Page(title, verdict, [*sections, *of_motion[0]], figures | of_motion[1] | more), folder)


def coloured_scan(outcome: DriveOutcome) -> dict[str, tuple[Floats, Image]]:
    """One scan in the LiDAR's frame as the first camera fired, and its colours from that camera."""
    for name, evidence in outcome.shown.items():
        if name in outcome.estimates and evidence.views:
            view, mount = evidence.views[0], outcome.estimates[name].mount
            points = mount.pose.apply(ViewMatcher(evidence, view, mount).in_camera(view.scan.in_world, mount))
            image = to_colour8(outcome.drive.motion.recording.image(name, view.index))
            return {
                outcome.lidar: (
                    points,
                    colours_of_scan(points, Transform(), [Shot(evidence.camera, mount.pose, image)]),
                )
            }
    return {}


def _overlays(outcome: DriveOutcome, name: str) -> list[Picture]:
    evidence, result = outcome.shown.get(name), outcome.results[name]
    mounts = {
        "before": outcome.starts[name].mount,
        "after": result.mount if isinstance(result, MountEstimate) else None,
    }
    count = len(mounts) * sum(len(own.views) for own in outcome.shown.values())
    pictures = []
    for view in evidence.views if evidence else ():
        assert evidence is not None
        sample = outcome.drive.motion.recording.samples[name][view.index].name
        for label, mount in mounts.items():
            if mount:
                points = ViewMatcher(evidence, view, mount).in_camera(view.scan.in_world, mount)
                caption = f"{sample}, {label}"
                pictures.append(
                    overlay_picture(view.grey, evidence.camera, points, np.zeros((0, 3)), caption, count, _NEAR)
                )
    return pictures
