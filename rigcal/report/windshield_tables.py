"""The windshield study's tables. Each is written as CSV, and into report.json."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rigcal.geometry.transform import local_coordinates
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.windshield.camera import NEAR_AND_FAR, CameraStudy, Displacement, displacement
from rigcal.registration.windshield.fusion import FusionError
from rigcal.registration.windshield.pair import PairStudy
from rigcal.report.camera_pictures import mean_field
from rigcal.report.camera_sections import named_parameters

Row = dict[str, Any]


def study_tables(cameras: Sequence[CameraStudy], pairs: Sequence[PairStudy]) -> dict[str, list[Row]]:
    tables = {
        name: [{"camera": study.recording.name, **row} for study in cameras for row in rows(study)]
        for name, rows in (
            ("models", model_rows),
            ("boards", board_rows),
            ("displacement", _displacement_rows),
            ("residuals", _residual_rows),
        )
    }
    for name, rows_of_pair in (("extrinsics", extrinsics_rows), ("depth", depth_rows)):
        tables[name] = [
            {"first": pair.names[0], "second": pair.names[1], **row} for pair in pairs for row in rows_of_pair(pair)
        ]
    return {name: rows for name, rows in tables.items() if rows}


def fusion_table(cameras: Mapping[str, Sequence[FusionError]]) -> dict[str, list[Row]]:
    rows = [
        {"camera": name, "glass": error.way, "range_m": error.distance}
        | {"rms_px": error.rms_px, "worst_px": error.worst_px, "rms_cm": error.rms_cm}
        for name, errors in cameras.items()
        for error in errors
    ]
    return {"fusion": rows} if rows else {}


def displacement_table(cameras: Mapping[str, WindshieldCamera]) -> dict[str, list[Row]]:
    """For a drive, which shows the far field alone."""
    fields = {name: displacement(camera, NEAR_AND_FAR[1]) for name, camera in cameras.items()}
    rows = [{"camera": name, **row} for name, field in fields.items() for row in _rows_of_displacement(field)]
    return {"displacement": rows} if rows else {}


def headings_and_cells(rows: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    """A row that lacks a heading has None there."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    return headings, [[row.get(heading) for heading in headings] for row in rows]


def model_rows(study: CameraStudy) -> Iterator[Row]:
    for side, fit in study.sides.items():
        for score in fit.models:
            chosen = fit.camera is not None and score.camera.model == fit.camera.model
            errors = {"fit_rms_px": score.fit_rms, "left_out_rms_px": score.left_out_rms}
            yield (
                {"side": side, "model": score.camera.model, "chosen": chosen} | errors | named_parameters(score.camera)
            )
    glass = study.glass
    if study.bare and glass.camera and glass.fitted:
        row = {"side": "inside", "model": "windshield over the bare lens", "chosen": False}
        yield row | {"fit_rms_px": glass.rms, "left_out_rms_px": glass.left_out_rms} | named_parameters(glass.camera)


def board_rows(study: CameraStudy) -> Iterator[Row]:
    for (side, board), fit in study.boards.items():
        row: Row = {"side": side, "board": board, "views": len(fit.sightings), "model": fit.camera and fit.camera.model}
        row |= {"fit_rms_px": fit.rms, "left_out_rms_px": fit.left_out_rms}
        row |= {name: fit.camera and getattr(fit.camera, name) for name in ("fx", "fy", "cx", "cy")}
        yield row | {"problem": " ".join(one.message for one in fit.findings if one.severity == "failure")}


def extrinsics_rows(pair: PairStudy) -> Iterator[Row]:
    """The second camera in the first one's frame, and its change along the first one's axes."""
    reference = pair.ways[pair.reference].first_from_second
    for way, solved in pair.ways.items():
        pose = solved.first_from_second
        change = local_coordinates(reference, pose)
        row = {"calibration": way, "baseline_mm": 1000 * float(np.linalg.norm(pose.translation))}
        for pattern, values in (
            ("{}_mm", 1000 * pose.translation),
            ("r{}_deg", np.degrees(pose.rotation_vector)),
            ("change_{}_mm", 1000 * change[3:]),
            ("change_r{}_deg", np.degrees(change[:3])),
        ):
            row |= {pattern.format(axis): float(value) for axis, value in zip("xyz", values, strict=True)}
        yield row


def depth_rows(pair: PairStudy) -> Iterator[Row]:
    for error in pair.depth_errors:
        sizes = {"median_error_m": error.median, "typical_error_m": error.typical, "worst_error_m": error.worst}
        # Rays that diverge give no depth at all.
        finite = {name: value if np.isfinite(value) else None for name, value in sizes.items()}
        yield {"calibration": error.way, "depth_m": error.depth} | finite


def _displacement_rows(study: CameraStudy) -> Iterator[Row]:
    for field in study.displacements:
        yield from _rows_of_displacement(field)


def _rows_of_displacement(field: Displacement) -> Iterator[Row]:
    return ({"range_m": field.distance} | row for row in _field_rows(np.hstack([field.pixels, field.shifts])))


def _residual_rows(study: CameraStudy) -> Iterator[Row]:
    for side, fit in study.sides.items():
        for score in fit.models:
            field = np.hstack(mean_field(score.pixels, score.residuals, score.camera.image_size))
            yield from ({"side": side, "model": score.camera.model} | row for row in _field_rows(field))


def _field_rows(field: np.ndarray) -> Iterator[Row]:
    return (dict(zip(("u_px", "v_px", "du_px", "dv_px"), row, strict=True)) for row in field.round(4).tolist())
