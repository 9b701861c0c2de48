"""The report of `calibrate`, `refine` and `check`: the answer first, then the pictures, and then the numbers."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.registration.rig.left_out import measure_views
from rigcal.registration.rig.recheck import measure_gaps
from rigcal.registration.rig.result import SolvedRig
from rigcal.report.answers import departure_facts, pose_answers
from rigcal.report.camera_sections import camera_figures, camera_section
from rigcal.report.frame_tree_sections import frame_tree_figures, frame_tree_section
from rigcal.report.page import Answer, Page, Section
from rigcal.report.render import write_report
from rigcal.report.rig_figures import error_figures, rig_figures, view_figures
from rigcal.report.rig_scene import rig_scene
from rigcal.report.rig_sections import accuracy_section, dropped_section, gaps_section, sensor_sections, views_section
from rigcal.verdict import Verdict
from rigcal.workflows.route.board import BoardStage
from rigcal.workflows.route.board_pictures import BoardPictures
from rigcal.workflows.route.outcome import Outcome

_LEFT_OUT = "Each view's error under a fit that did not see it."
_UNDER_THE_GIVEN = "Each view's error under the calibration that was checked."


def write_route_report(
    title: str, outcome: Outcome, verdict: Verdict, folder: Path, new: Calibration | None = None, **figures: Any
) -> None:
    """A ``new`` calibration's whole tree is shown too."""
    pictures, numbers = list[Section](), list[Section]()
    scans: Mapping[str, tuple[Floats, Image]] = {}
    solved, board = outcome.solved, outcome.board
    if solved and board and outcome.posterior and outcome.known.tree:
        pictures, numbers, of_board = _review_sections(board, solved, outcome.known.tree)
        figures |= of_board
    elif solved and board:
        figures |= rig_figures(solved)
        drawn = BoardPictures(board.seen, solved.model, solved.model, solved.views, figures["views"])
        pictures, scans = list(drawn.sections()), drawn.coloured_scans()
        numbers = [accuracy_section(figures), views_section(figures["views"], _LEFT_OUT), *sensor_sections(figures)]
    # These are imported here, as a board's run has no use for all that they load.
    if outcome.drive:
        from rigcal.workflows.route.drive_report import coloured_scan, drive_sections

        pictures, figures["drive"] = drive_sections(outcome.drive, outcome)
        scans = coloured_scan(outcome.drive, outcome) if new else {}
    if outcome.placements:
        from rigcal.report.motion_sections import motion_figures, motion_section

        numbers += [motion_section(one.frame, one.reference, one.result, one.reading) for one in outcome.placements]
        figures["motion"] = {
            one.sensor: {"frame": one.frame, **motion_figures(one.result, one.reading)} for one in outcome.placements
        }
    if new and new.tree.joints:
        figures |= frame_tree_figures(new.tree, new.cameras, solved.uncertainty.effective if solved else None)
        figures["time_offsets"] = new.time_offsets
        pictures += [_rig_section(new, scans), frame_tree_section(figures)]
    figures["cameras"] = {name: camera_figures(fit) for name, fit in outcome.fits.items()}
    numbers += [camera_section(name, fit) for name, fit in outcome.fits.items()]
    if board:
        figures = {"gaps": [], **figures} if new is None else figures
        figures["dropped"] = [asdict(one) for one in board.dropped]
        numbers.append(dropped_section(figures["dropped"]))
    write_report(
        Page(title, verdict, pictures + numbers, figures, _answers(outcome, new, figures.get("adopted", False))), folder
    )


def _answers(outcome: Outcome, new: Calibration | None, adopted: bool) -> list[Answer]:
    """Of the ``new`` calibration, the ``adopted`` one, or else the one that was given."""
    shown = new or (outcome.estimate if adopted else outcome.known)
    if shown.tree is None:
        return []
    tree, posterior = shown.tree, outcome.posterior
    reference = posterior.reference if posterior else next(iter(shown.lidars), tree.root)
    effective = outcome.solved.uncertainty.effective if new and outcome.solved else None
    # Pixels are those of a LiDAR's points, where the rig has one.
    projected = [name for name in (reference, *shown.lidars, tree.root) if name in tree.frames]
    answers = pose_answers(tree, shown.cameras, min(projected, key=shown.cameras.__contains__), effective)
    for name in tree.frames:
        facts = [("Time offset", f"{1e3 * offset:+.1f} ms")] if (offset := shown.time_offsets.get(name)) else []
        given, result = outcome.known.tree, outcome.results.get(name)
        if not new and given and result and name in given.frames:
            cameras = shown.cameras.get(name), shown.cameras.get(reference)
            facts += departure_facts(result, given.transform(reference, name), cameras, adopted)
        if facts:
            answer = answers.get(name, Answer(f"{name} against {reference}", []))
            answers[name] = replace(answer, facts=[*answer.facts, *facts])
    # What this recording tested comes first.
    return [answers[name] for name in sorted(answers, key=lambda name: name not in outcome.results)]


def _review_sections(
    board: BoardStage, fresh: SolvedRig, given: FrameTree
) -> tuple[list[Section], list[Section], dict[str, Any]]:
    """The pictures, tables and figures of new views under a given calibration."""
    model = replace(fresh.model, poses={name: given.transform(fresh.tree.root, name) for name in fresh.model.poses})
    errors = measure_views(model, fresh.views)
    gaps = [
        {"a": gap.a, "b": gap.b, "deg": np.degrees(gap.angle), "mm": 1e3 * gap.distance, "sigmas": gap.sigmas}
        for gap in measure_gaps(fresh, given)
    ]
    views = view_figures(errors, (view.name for view in fresh.views))
    pictures = list(BoardPictures(board.seen, fresh.model, model, fresh.views, views).sections())
    tables = [gaps_section(gaps), views_section(views, _UNDER_THE_GIVEN)]
    return pictures, tables, {"gaps": gaps, "errors": error_figures(errors), "views": views}


def _rig_section(calibration: Calibration, scans: Mapping[str, tuple[Floats, Image]]) -> Section:
    tree = calibration.tree
    points: list[Floats] = [np.zeros((0, 3))]
    colours: list[Image] = [np.zeros((0, 3), np.uint8)]
    for lidar, (scan, rgb) in scans.items():
        if lidar in tree.frames:
            points.append(tree.transform(tree.root, lidar).apply(scan + calibration.lidar(lidar).origin))
            colours.append(rgb)
    return Section("The rig", [rig_scene(tree, calibration.cameras, np.vstack(points), np.vstack(colours))])
