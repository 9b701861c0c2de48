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
from rigcal.registration.drive.sensor_state import Instants, SensorState
from rigcal.registration.problem.unknowns import READOUT, TIME_OFFSET
from rigcal.report.drive_pages import challenge_section, recording_section, sensor_figures, sensor_section
from rigcal.report.edge_crops import crop_centres, crop_pictures, outline_weights
from rigcal.report.number_names import axis_names
from rigcal.report.overlays import overlay_picture
from rigcal.report.page import Block, Flip, Picture, Section
from rigcal.report.pictures import warn_of_failure
from rigcal.sensors.cameras.images import to_colour8
from rigcal.workflows.route.drive import DriveStage
from rigcal.workflows.route.lens_report import lens_sections
from rigcal.workflows.route.outcome import Outcome

# The range, in metres, at which the overlays' colours start. They end at eight times that.
_NEAR = 5.0
_CROPS_A_VIEW = 4
_CROPS = (
    "The dots are where the scan's range jumps. They should lie on the outlines of poles, trunks and parked cars, "
    "though not on those of traffic that moved."
)
_FLIP = " Click a picture to flip between the two calibrations."


def drive_sections(stage: DriveStage, outcome: Outcome) -> tuple[list[Section], dict[str, Any]]:
    sensors = {
        name: sensor_figures(outcome.results[name], stage.alignments[name].fit.matches, stage.alignments[name].rival)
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
    sections = []
    for name, of_sensor in sensors.items():
        axes = axis_names(_forward(stage, outcome, name), is_road=bool(stage.segments))
        sections.append(sensor_section(name, stage.lidar, of_sensor, _pictures(stage, outcome, name), axes))
        if name in stage.alignments:
            sections.append(challenge_section(name, of_sensor, outcome.results[name], stage.alignments[name].rival))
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


def _forward(stage: DriveStage, outcome: Outcome, name: str) -> Floats | None:
    """Along the LiDAR's axes, up to its sign: the direction of travel, or for snapshots that of the camera's view."""
    if not stage.segments:
        sensor = _solved_state(stage, outcome, name)
        return sensor.pose.rotation[:, 2] if sensor and sensor.camera else None
    views = [view for seen in stage.shown.values() for view in seen.views]
    if not views:
        return None
    instants = Instants([view.submap.path for view in views], [view.stamp for view in views])
    lidar = instants.posed(SensorState(stage.lidar, Transform()))
    return np.abs(np.einsum("ni,nij->nj", lidar.velocities, lidar.rotations)).sum(axis=0)


def _pictures(stage: DriveStage, outcome: Outcome, name: str) -> list[Block]:
    start, solved = stage.starts[name], _solved_state(stage, outcome, name)
    states = {"before": start.sensor} if start.has_pose else {}
    if solved and (outcome.results[name].moved or not states):
        states["after"] = solved
    if name not in stage.shown or not states:
        return []
    try:
        return _drawn(stage, name, states)
    except Exception as error:
        return [warn_of_failure(error)]


def _drawn(stage: DriveStage, name: str, states: dict[str, SensorState]) -> list[Block]:
    """The last of the ``states`` chooses the crops, and is the one that the whole scans are shown under."""
    seen, recording = stage.shown[name], stage.recording.motion.recording
    final_label, final = list(states.items())[-1]
    count = sum(len(shown.views) for shown in stage.shown.values())
    crops: dict[str, list[Picture]] = {label: [] for label in states}
    overlays = []
    for view in seen.views:
        matcher, sample = ViewMatcher(seen, view, final), recording.samples[name][view.index].name
        points = matcher.in_camera(view.scan.in_world, final)
        caption = (
            f"{sample}{', ' + final_label if len(states) > 1 else ''}: the whole scan, from red (near) to blue (far)"
        )
        overlays.append(overlay_picture(view.grey, final.optics, points, np.zeros((0, 3)), caption, count, _NEAR))
        edges, inner = matcher.edges
        weights = outline_weights(matcher.in_camera(edges, final), matcher.in_camera(inner, final))
        image = to_colour8(recording.image(name, view.index))
        pixels = {label: state.optics.project(matcher.in_camera(edges, state)) for label, state in states.items()}
        centres = crop_centres(image, final.optics, pixels[final_label], weights, _CROPS_A_VIEW)
        for label in states:
            crops[label] += crop_pictures(image, final.optics, centres, pixels[label][weights > 0], sample)
    flips = [Flip(crops, _CROPS + (_FLIP if len(states) > 1 else ""))] if crops[final_label] else []
    return [*flips, *overlays]
