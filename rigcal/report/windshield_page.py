"""The windshield study's report."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.intrinsics.result import ModelScore
from rigcal.registration.windshield.camera import CameraStudy, best_lens
from rigcal.registration.windshield.pair import PairStudy
from rigcal.report.camera_pictures import draw_arrows, frame_image, map_height, mean_field
from rigcal.report.camera_sections import camera_figures
from rigcal.report.page import Page, Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting
from rigcal.report.windshield_tables import Row, board_rows, depth_rows, extrinsics_rows, headings_and_cells, model_rows
from rigcal.verdict import Verdict

_SUMMARY = ("side", "model", "chosen", "fit_rms_px", "left_out_rms_px", "fx", "fy", "cx", "cy")


def windshield_page(
    verdict: Verdict, cameras: Sequence[CameraStudy], pairs: Sequence[PairStudy], tables: Mapping[str, list[Row]]
) -> Page:
    figures = {
        "cameras": {
            study.recording.name: {side: camera_figures(fit) for side, fit in study.sides.items()}
            | {
                "displacement": [
                    {"range_m": f.distance, "rms_px": f.rms, "worst_px": f.worst} for f in study.displacements
                ]
            }
            for study in cameras
        },
        **{name: rows for name, rows in tables.items() if name not in ("displacement", "residuals")},
    }
    fusion = [_fusion_section(tables["fusion"])] if "fusion" in tables else []
    sections = [*fusion, *map(_camera_section, cameras), *map(_pair_section, pairs)]
    return Page("Windshield study", verdict, sections, figures)


def _fusion_section(rows: Sequence[Row]) -> Section:
    about = (
        "How far a LiDAR's point lands from its own pixel, over the whole image. The windshield model is the truth. "
        "Ignored glass leaves the bare lens, in the pose that fits it best. The rows of the modelled glass give that "
        "model's own error: on left-out views of a board, or its sigma on a drive."
    )
    return Section("What the glass does to fusion", [about, _table(rows, "Pixels, and centimetres across the ray")])


def _camera_section(study: CameraStudy) -> Section:
    blocks: list[str | Table | Picture] = []
    if models := list(model_rows(study)):
        summary = ({key: row[key] for key in _SUMMARY} | {"chosen": "chosen" * row["chosen"]} for row in models)
        blocks += [_table(summary, "Every model, scored on the same corners"), _residual_fields(study)]
    if study.displacements:
        blocks += [_about_the_glass(study), _displacement_fields(study)]
    if models:
        rest = ({key: value for key, value in row.items() if key not in _SUMMARY[2:]} for row in models)
        blocks.append(_table(rest, "The other parameters"))
    blocks.append(_table(board_rows(study), "Each board by itself"))
    return Section(f"Camera {study.recording.name}", blocks)


def _about_the_glass(study: CameraStudy) -> str:
    assert isinstance(study.glass.camera, WindshieldCamera)
    sizes = ", and ".join(
        f"{f.rms:.2f} px RMS ({f.worst:.1f} at most) at {f.distance:g} m" for f in study.displacements
    )
    against = "the bare lens" if study.bare else "the lens fitted along with it"
    return (
        f"Against {against}, the glass moves the image by {sizes}. A bend that is the same for every ray looks like a "
        "turn of the camera; it shows in a pair's extrinsics, and not here."
    )


def _residual_fields(study: CameraStudy) -> Picture:
    shown: list[tuple[str, ModelScore]] = []
    for side, fit in reversed(study.sides.items()):
        glazed = [score for score in fit.models if score.camera.model == "windshield" and side == "inside"]
        shown += [(side, score) for score in (best_lens(fit), *glazed) if score]
    size = study.recording.image_size
    fields = [mean_field(score.pixels, score.residuals, size) for _, score in shown]
    longest = max(float(np.quantile(np.hypot(*arrows.T), 0.95)) for _, arrows in fields)
    with plotting(4.4 * len(shown), map_height(size)) as figure:
        panels = figure.subplots(1, len(shown), squeeze=False)[0]
        for axes, (side, score), field in zip(panels, shown, fields, strict=True):
            frame_image(axes, size, f"{side}, {score.camera.model}: {score.fit_rms:.2f} px RMS")
            draw_arrows(axes, *field, longest, "px")
        return plot_picture(figure, "Mean residuals, on one scale. A pattern is what the model cannot follow.")


def _displacement_fields(study: CameraStudy) -> Picture:
    size, fields = study.recording.image_size, study.displacements
    longest = max(float(np.quantile(np.hypot(*field.shifts.T), 0.98)) for field in fields)
    with plotting(4.4 * len(fields), map_height(size)) as figure:
        for axes, field in zip(figure.subplots(1, len(fields), squeeze=False)[0], fields, strict=True):
            frame_image(axes, size, f"Displacement at {field.distance:g} m")
            draw_arrows(axes, field.pixels, field.shifts, longest, "px")
        return plot_picture(figure, "Near things also show the sideways shift through the pane; far things do not.")


def _pair_section(pair: PairStudy) -> Section:
    first, second = pair.names
    changes = (
        {key: value for key, value in row.items() if key.startswith(("calibration", "baseline", "change"))}
        for row in extrinsics_rows(pair)
    )
    caption = f"The pose of {second} in the frame of {first}: its change from '{pair.reference}'"
    blocks: list[str | Table | Picture] = [_table(changes, caption)]
    if pair.depth_errors:
        solved = pair.ways[pair.reference]
        fifth = 0.2 * 50**2 / (solved.first.fx * np.linalg.norm(solved.first_from_second.translation))
        about = (
            "Depth errors take the windshield model as the truth, over the part of a wall that both cameras see. "
            "Typical and worst are the sizes that half and 95% of the errors stay under; a dash means that the rays "
            "no longer meet. An outside calibration's error includes any movement of the cameras since. "
            f"For scale: a fifth of a pixel of disparity, which any calibration may leave, is {fifth:.2g} m at 50 m."
        )
        blocks += [about, _depth_plot(pair), _table(depth_rows(pair), "Depth error from ignoring the glass")]
    return Section(f"Pair {first} and {second}", blocks)


def _depth_plot(pair: PairStudy) -> Picture:
    with plotting() as figure:
        axes = figure.subplots()
        for way in dict.fromkeys(error.way for error in pair.depth_errors):
            axes.plot(*np.transpose([(e.depth, e.typical) for e in pair.depth_errors if e.way == way]), "o-", label=way)
        axes.set(xlabel="depth (m)", ylabel="typical depth error (m)", ylim=(0, None))
        axes.legend()
        return plot_picture(figure, "Depth error from ignoring the glass")


def _table(rows: Iterable[Row], caption: str) -> Table:
    headings, cells = headings_and_cells(list(rows))
    return Table([_heading(name) for name in headings], cells, caption)


def _heading(name: str) -> str:
    """'fit_rms_px' as 'fit RMS (px)'."""
    *words, last = name.replace("left_out", "left-out").replace("rms", "RMS").split("_")
    return " ".join([*words, f"({last})" if last in ("px", "mm", "cm", "m", "deg") else last])
