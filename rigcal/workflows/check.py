"""Whether a calibration still fits new views of the board, or a drive."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.models.lidar import Lidar
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.rig.judge import why_unlinked
from rigcal.registration.rig.left_out import measure_views
from rigcal.registration.rig.recheck import Gap, judge_gaps, measure_gaps
from rigcal.report.camera_sections import camera_figures, camera_section
from rigcal.report.page import Page, Section
from rigcal.report.render import write_report
from rigcal.report.rig_figures import error_figures, view_figures
from rigcal.report.rig_sections import dropped_section, gaps_section, views_section
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.calibrating.boards import BoardStage, solve_views
from rigcal.workflows.calibrating.origins import about_origins, at_origins
from rigcal.workflows.calibrating.pictures import BoardPictures
from rigcal.workflows.detection.cameras import require_size
from rigcal.workflows.detection.observe import observe
from rigcal.workflows.driving.correcting import align_calibrated, checked
from rigcal.workflows.driving.reporting import write_drive_report
from rigcal.workflows.navigating.in_service import check_motion, has_only_motion, review_motion

# These judge whether the new views would make a good calibration, which is not the question.
_BESIDE_THE_POINT = ("conditioning", "too_few_views", "loop")


@outputs_of("check")
def check(
    rig: RigInput, calibration: Calibration | StrPath, output: StrPath | None = None, *, cache: bool = True
) -> Verdict:
    """The verdict is untrustworthy if the calibration no longer fits, or if the recording cannot tell.

    The cameras' intrinsics are the calibration's, whatever rig.yaml says. ``output`` gets report.html and report.json.
    """
    config, given = read_rig(rig), as_calibration(calibration)
    if not config.target:
        return _check_on_drive(config, given, None if output is None else Path(output))
    where = "The calibration" if isinstance(calibration, Calibration) else calibration
    cameras = {name: given.camera(name) for name in config.cameras}
    origins = {name: origin for name in config.lidars if any(origin := given.lidar(name).origin)}
    config, given = about_origins(config, origins), replace(given, tree=at_origins(given.tree, origins))
    beams = {name: Lidar(beams=given.lidar(name).beams) for name in config.lidars}
    seen = observe(config, cache=cache, calibration=given, lidars=beams)
    for name, camera in cameras.items():
        require_size(camera, name, seen.image_sizes[name], where)
    fits = {name: fit_camera(name, one.image_size, seen.boards, seen.views, known=one) for name, one in cameras.items()}
    stage = solve_views(seen, fits, range_offsets={name: lidar.range_offset for name, lidar in given.lidars.items()})

    fresh, start = stage.result.rig, stage.result.start
    findings = [finding for fit in fits.values() for finding in fit.findings]
    findings += [why_unlinked(name, start) for name in config.lidars | config.cameras if name not in start.poses]
    gaps = measure_gaps(fresh, given.tree) if fresh else []
    if fresh:
        findings += [*judge_gaps(fresh, gaps), *(f for f in stage.result.findings if f.code not in _BESIDE_THE_POINT)]
    findings += [
        Finding("note", "corners", f"The intrinsics of {name} miss its corners by {fit.rms:.2f} px.")
        for name, fit in fits.items()
        if fit.rms is not None
    ]
    verdict = Verdict(tuple(findings))
    if output is not None:
        write_report(_page(config, given, stage, gaps, verdict), Path(output))
    return verdict


def _check_on_drive(rig: Rig, given: Calibration, folder: Path | None) -> Verdict:
    outcome = None if has_only_motion(rig) else align_calibrated(rig, given)
    review = review_motion(rig, given, outcome)
    verdict = Verdict((*(checked(outcome).findings if outcome else ()), *check_motion(review)))
    if folder is not None:
        write_drive_report(f"Check on {rig.path.name}", outcome, review.placements, verdict, folder)
    return verdict


def _page(rig: Rig, given: Calibration, stage: BoardStage, gaps: list[Gap], verdict: Verdict) -> Page:
    figures: dict[str, Any] = {
        "gaps": [
            {"a": gap.a, "b": gap.b, "deg": np.degrees(gap.angle), "mm": 1e3 * gap.distance, "sigmas": gap.sigmas}
            for gap in gaps
        ],
        "dropped": [asdict(one) for one in stage.dropped],
        "cameras": {name: camera_figures(fit) for name, fit in stage.fits.items()},
    }
    sections: list[Section] = [dropped_section(figures["dropped"])]
    sections += [camera_section(name, fit) for name, fit in stage.fits.items()]
    if fresh := stage.result.rig:
        model = replace(fresh.model, poses={name: given.transform(fresh.tree.root, name) for name in fresh.model.poses})
        errors = measure_views(model, fresh.views)
        figures |= {"errors": error_figures(errors), "views": view_figures(errors, (view.name for view in fresh.views))}
        views = views_section(figures["views"], "Each view's error under the calibration that was checked.")
        pictures = BoardPictures(stage.seen, fresh.model, model, fresh.views, figures["views"]).sections()
        sections = [*pictures, gaps_section(figures["gaps"]), views, *reversed(sections)]
    return Page(f"Check on {rig.path.name}", verdict, sections, figures)
