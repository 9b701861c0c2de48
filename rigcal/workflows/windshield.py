"""The windshield study: what the glass does to each camera and pair, and which model undoes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, warn
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.files.tables import write_csv
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.progress import track
from rigcal.registration.windshield.camera import CameraViews, best_lens, study_camera
from rigcal.registration.windshield.fusion import FusionError, fusion_errors
from rigcal.registration.windshield.judgement import judge_fusion, judge_study
from rigcal.registration.windshield.pair import study_pairs
from rigcal.report.page import Page
from rigcal.report.render import write_report
from rigcal.report.windshield_page import windshield_page
from rigcal.report.windshield_tables import displacement_table, fusion_table, headings_and_cells, study_tables
from rigcal.verdict import Verdict
from rigcal.workflows.detection.observe import observe
from rigcal.workflows.exporting import formats_by_lenses


@dataclass(frozen=True)
class WindshieldStudy:
    """``cameras`` holds each one's windshield model. ``tables`` holds the rows of each CSV file, by its stem."""

    cameras: Mapping[str, Camera]
    tables: Mapping[str, Sequence[Mapping[str, Any]]]
    verdict: Verdict


@outputs_of("windshield")
def study_windshield(
    inside: RigInput, output: StrPath | None = None, *, outside: RigInput | None = None, cache: bool = True
) -> WindshieldStudy:
    """Compare every camera model on a rig recorded behind its glass, and on the same cameras ``outside`` it.

    ``inside`` holds views of a board, or a drive with a LiDAR. With ``output``, that folder
    gets report.html, report.json and the tables as CSV.
    """
    inside_rig = _with_cameras(inside)
    outside_rig = None if outside is None else _with_cameras(outside)
    names = {} if outside_rig is None else _match_names(inside_rig, outside_rig)
    bare = {} if outside_rig is None else _camera_views(outside_rig, names, cache)
    if inside_rig.lidars and not inside_rig.target:
        return _study_drive(inside_rig, bare, output)
    behind = _camera_views(inside_rig, {}, cache)
    for name in behind.keys() & bare.keys():
        if outside_rig and behind[name].image_size != bare[name].image_size:
            sizes = ["{}x{}".format(*side[name].image_size) for side in (bare, behind)]
            raise InputError(
                f"{outside_rig.path}: '{name}' is {sizes[0]} here and {sizes[1]} inside. Record both at one size."
            )
    studies = {name: study_camera(behind[name], bare.get(name)) for name in track(behind, "Fitting every model")}
    cameras, pairs = list(studies.values()), study_pairs(studies, bare)
    glazed = {name: study.glass.camera for name, study in studies.items() if study.glass.camera and study.glass.fitted}
    fusion = _fusion(
        glazed, {name: studies[name].glass.left_out_rms or studies[name].glass.rms or 0 for name in glazed}
    )
    verdict = Verdict((*judge_study(cameras, pairs).findings, *judge_fusion(fusion)))
    tables = study_tables(cameras, pairs) | fusion_table(fusion)
    _write(windshield_page(verdict, cameras, pairs, tables), tables, output)
    return WindshieldStudy(glazed, tables, verdict)


def _study_drive(rig: Rig, outside: Mapping[str, CameraViews], output: StrPath | None) -> WindshieldStudy:
    # The code for drives is slow to load.
    from rigcal.workflows.windshield_drive import glass_from_drive

    scores = {name: best_lens(views.fit(every_model=True)) for name, views in outside.items()}
    driven = glass_from_drive(rig, {name: score.camera for name, score in scores.items() if score})
    fusion = _fusion(driven.cameras, driven.errors_px)
    verdict = Verdict((*driven.findings, *judge_fusion(fusion)))
    tables = displacement_table(driven.cameras) | fusion_table(fusion)
    page = windshield_page(verdict, [], [], tables)
    _write(replace(page, sections=[*page.sections, *driven.sections]), tables, output)
    return WindshieldStudy(driven.cameras, tables, verdict)


def _fusion(cameras: Mapping[str, Camera], own_errors_px: Mapping[str, float]) -> dict[str, list[FusionError]]:
    return {
        name: fusion_errors(camera, own_errors_px[name], formats_by_lenses())
        for name, camera in cameras.items()
        if isinstance(camera, WindshieldCamera)
    }


def _write(page: Page, tables: Mapping[str, Sequence[Mapping[str, Any]]], output: StrPath | None) -> None:
    if output is not None:
        for stem, rows in tables.items():
            write_csv(Path(output) / f"{stem}.csv", *headings_and_cells(rows))
        write_report(page, Path(output))


def _with_cameras(given: RigInput) -> Rig:
    rig = read_rig(given)
    if not rig.cameras:
        raise InputError(f"{rig.path}: there is no camera to study. Add one under 'sensors'.")
    return rig


def _match_names(inside: Rig, outside: Rig) -> dict[str, str]:
    """The inside name of each outside camera. A lone camera may go by two names."""
    if len(inside.cameras) == len(outside.cameras) == 1:
        return dict(zip(outside.cameras, inside.cameras, strict=True))
    missing = [name for name in inside.cameras if name not in outside.cameras]
    if len(missing) == len(inside.cameras):
        raise InputError(
            f"{outside.path}: it has none of the cameras {', '.join(missing)}. Use the same names in both."
        )
    for name in missing:
        warn(f"{outside.path} has no camera '{name}', which is therefore studied inside only.")
    return {}


def _camera_views(rig: Rig, names: Mapping[str, str], cache: bool) -> dict[str, CameraViews]:
    seen = observe(rig, cache=cache, cameras_only=True)
    views = [
        replace(view, images={names.get(name, name): corners for name, corners in view.images.items()})
        for view in seen.views
    ]
    recorded = (
        CameraViews(names.get(name, name), size, seen.boards, views, seen.known[name])
        for name, size in seen.image_sizes.items()
    )
    return {recording.name: recording for recording in recorded}
