"""A drive's part of the report."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.visibility import Shot
from rigcal.fusion.whole_scan import colours_of_scan
from rigcal.geometry.transform import Transform
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.problem.unknowns import READOUT, TIME_OFFSET
from rigcal.report.drive_pages import recording_section, sensor_figures, sensor_section
from rigcal.report.overlays import overlay_picture
from rigcal.report.page import Picture, Section
from rigcal.sensors.cameras.images import to_colour8
from rigcal.workflows.route.drive import DriveStage
from rigcal.workflows.route.lens_report import lens_sections
from rigcal.workflows.route.outcome import Outcome

# The range, in metres, at which the overlays' colours start. They end at eight times that.
_NEAR = 5.0


def drive_sections(stage: DriveStage, outcome: Outcome) -> tuple[list[Section], dict[str, Any]]:
    sensors = {
        name: sensor_figures(outcome.results[name], stage.alignments[name].fit.matches)
        if name in stage.alignments
        else {"unaligned": stage.unaligned[name].reason}
        for name in stage.starts
    }
    figures = {
        "lidar": stage.lidar,
        "scans": stage.recording.motion.timing.description if stage.segments else "taken as standing",
        "stretches": [dict(zip(("start_s", "end_s", "metres"), segment, strict=True)) for segment in stage.segments],
        "sensors": sensors,
    }
    sections = [sensor_section(name, stage.lidar, sensors[name], _overlays(stage, outcome, name)) for name in sensors]
    return [*sections, *lens_sections(stage, outcome), recording_section(figures)], figures


def coloured_scan(stage: DriveStage, outcome: Outcome) -> dict[str, tuple[Floats, Image]]:
    """One scan in the LiDAR's frame as the first camera fired, and its colours from that camera."""
    for name, seen in stage.shown.items():
        if seen.views and (sensor := _solved_state(stage, outcome, name)):
            view = seen.views[0]
            points = sensor.pose.apply(ViewMatcher(seen, view, sensor).in_camera(view.scan.in_world, sensor))
            image = to_colour8(stage.recording.motion.recording.image(name, view.index))
            return {
                stage.lidar: (points, colours_of_scan(points, Transform(), [Shot(sensor.optics, sensor.pose, image)]))
            }
    return {}


def _solved_state(stage: DriveStage, outcome: Outcome, name: str) -> SensorState | None:
    if name not in stage.alignments or outcome.posterior is None:
        return None
    estimate, change, start = outcome.posterior.estimate, outcome.results[name].change, stage.starts[name].sensor
    assert estimate.tree is not None
    return replace(
        start,
        pose=estimate.tree.transform(stage.lidar, name),
        time_offset=float(change[TIME_OFFSET][0]),
        readout=start.readout + float(change[READOUT][0]),
        camera=estimate.cameras.get(name),
    )


def _overlays(stage: DriveStage, outcome: Outcome, name: str) -> list[Picture]:
    if name not in stage.shown:
        return []
    seen, start = stage.shown[name], stage.starts[name]
    states = {"before": start.sensor if start.has_pose else None, "after": _solved_state(stage, outcome, name)}
    count = len(states) * sum(len(shown.views) for shown in stage.shown.values())
    pictures = []
    for view in seen.views:
        sample = stage.recording.motion.recording.samples[name][view.index].name
        for label, sensor in states.items():
            if sensor:
                points = ViewMatcher(seen, view, sensor).in_camera(view.scan.in_world, sensor)
                caption = f"{sample}, {label}"
                pictures.append(
                    overlay_picture(view.grey, sensor.optics, points, np.zeros((0, 3)), caption, count, _NEAR)
                )
    return pictures
