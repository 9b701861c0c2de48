"""A calibration's report: the pictures first, and then the numbers."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.report.camera_sections import camera_figures, camera_section
from rigcal.report.frame_tree_sections import frame_tree_figures, frame_tree_section
from rigcal.report.page import Page, Section
from rigcal.report.render import write_report
from rigcal.report.rig_figures import rig_figures
from rigcal.report.rig_scene import rig_scene
from rigcal.report.rig_sections import accuracy_section, dropped_section, sensor_sections, views_section
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.calibrating.pictures import BoardPictures

_LEFT_OUT = "Each view's error under a fit that did not see it."


def write_calibration_report(rig: Rig, outcome: Outcome, folder: Path) -> None:
    figures: dict[str, Any] = {}
    pictures, numbers = list[Section](), list[Section]()
    calibration, solved = outcome.calibration, outcome.solved
    scans: Mapping[str, tuple[Floats, Image]] = {}
    if solved and outcome.stage:
        figures |= rig_figures(solved)
        drawn = BoardPictures(outcome.stage.seen, solved.model, solved.model, solved.views, figures["views"])
        pictures, scans = list(drawn.sections()), drawn.coloured_scans()
        numbers += [accuracy_section(figures), views_section(figures["views"], _LEFT_OUT), *sensor_sections(figures)]
    # These are imported here, as a board's run has no use for all that they load.
    if outcome.drive:
        from rigcal.workflows.driving.reporting import coloured_scan, drive_sections

        pictures, of_drive = drive_sections(outcome.drive)
        figures, scans = figures | of_drive, coloured_scan(outcome.drive)
    if outcome.placements:
        from rigcal.workflows.navigating.reporting import motion_sections

        sections, of_motion = motion_sections(outcome.placements)
        numbers, figures = numbers + sections, figures | of_motion
    if calibration and calibration.tree.joints:
        effective = solved.uncertainty.effective if solved else None
        figures |= frame_tree_figures(calibration.tree, calibration.cameras, effective)
        figures["time_offsets"] = calibration.time_offsets
        pictures += [_rig_section(calibration, scans), frame_tree_section(figures)]
    figures["cameras"] = {name: camera_figures(fit) for name, fit in outcome.fits.items()}
    numbers += [camera_section(name, fit) for name, fit in outcome.fits.items()]
    if outcome.stage:
        figures["dropped"] = [asdict(one) for one in outcome.stage.dropped]
        numbers.append(dropped_section(figures["dropped"]))
    write_report(Page(f"Calibration of {rig.path.name}", outcome.verdict, pictures + numbers, figures), folder)


def _rig_section(calibration: Calibration, scans: Mapping[str, tuple[Floats, Image]]) -> Section:
    tree = calibration.tree
    points: list[Floats] = [np.zeros((0, 3))]
    colours: list[Image] = [np.zeros((0, 3), np.uint8)]
    for lidar, (own, rgb) in scans.items():
        if lidar in tree.frames:
            points.append(tree.transform(tree.root, lidar).apply(own + calibration.lidar(lidar).origin))
            colours.append(rgb)
    return Section("The rig", [rig_scene(tree, calibration.cameras, np.vstack(points), np.vstack(colours))])
