"""A calibration's report. The overlays read the images and scans again, so that none has to stay in memory."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.rig import Rig
from rigcal.models.lidar import Lidar
from rigcal.progress import map_on_all_cores
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.views import LinkedView
from rigcal.report.camera_sections import camera_figures, camera_section
from rigcal.report.frame_tree_sections import frame_tree_figures, frame_tree_section
from rigcal.report.overlays import OVERLAYS_EXPLAINED, overlay_picture
from rigcal.report.page import Page, Picture, Section
from rigcal.report.render import write_report
from rigcal.report.rig_figures import rig_figures
from rigcal.report.rig_sections import accuracy_section, dropped_section, sensor_sections, views_section
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.driving.reporting import drive_sections
from rigcal.workflows.navigating.reporting import motion_sections
from rigcal.workflows.observing.observe import Observations

_LEFT_OUT = "Each view's error under a fit that did not see it."


def write_calibration_report(rig: Rig, outcome: Outcome, folder: Path) -> None:
    figures: dict[str, Any] = {}
    sections = []
    calibration, solved = outcome.calibration, outcome.solved
    if calibration and calibration.tree.joints:
        figures |= frame_tree_figures(
            calibration.tree, calibration.cameras, solved.uncertainty.effective if solved else None
        )
        figures["time_offsets"] = calibration.time_offsets
        sections.append(frame_tree_section(calibration.tree, calibration.cameras, figures))
    for more_sections, more_figures in (
        drive_sections(outcome.drive) if outcome.drive else ([], {}),
        motion_sections(outcome.placements),
    ):
        sections += more_sections
        figures |= more_figures
    if solved:
        figures |= rig_figures(solved)
        sections += [accuracy_section(figures), *sensor_sections(figures), views_section(figures["views"], _LEFT_OUT)]
    if outcome.stage:
        figures["dropped"] = [asdict(one) for one in outcome.stage.dropped]
        sections.append(dropped_section(figures["dropped"]))
    figures["cameras"] = {name: camera_figures(fit) for name, fit in outcome.fits.items()}
    sections += [camera_section(name, fit) for name, fit in outcome.fits.items()]
    if solved and outcome.stage:
        sections += overlay_sections(outcome.stage.seen, solved.model, solved.views)
    write_report(Page(f"Calibration of {rig.path.name}", outcome.verdict, sections, figures), folder)


def overlay_sections(seen: Observations, model: RigModel, views: Sequence[LinkedView]) -> list[Section]:
    shown = [view for view in views if view.images and view.scans and view.motion is None]
    count = sum(len(view.images) for view in shown)

    def draw(view: LinkedView) -> list[Picture]:
        points, edges = _in_root(seen, model, view)
        pictures = []
        for name in view.images:
            source, from_root = seen.recording.cameras.get(name), model.poses[name].inverse()
            image = source.read(seen.shots[view.name].images[name]) if source else None
            moved = from_root.apply(points), from_root.apply(edges)
            pictures.append(overlay_picture(image, model.cameras[name], *moved, f"{view.name}, {name}", count))
        return pictures

    if not shown:
        return []
    pictures = [picture for drawn in map_on_all_cores(draw, shown, "Drawing") for picture in drawn]
    return [Section("Scans over images", [OVERLAYS_EXPLAINED, *pictures])]


def _in_root(seen: Observations, model: RigModel, view: LinkedView) -> tuple[Floats, Floats]:
    """A view's scans, and where its grazing rays meet the plane of the board's own points."""
    points, edges = list[Floats](), list[Floats]()
    for name, sighting in view.scans.items():
        lidar = Lidar(model.range_offset(name))
        if scan := seen.scan(view.name, name):
            points.append(model.poses[name].apply(lidar.correct(scan.points)))
        edges.append(model.poses[name].apply(lidar.correct(sighting.found.edge_points[sighting.edges])))
    return np.vstack([np.zeros((0, 3)), *points]), np.vstack(edges)
