"""One camera's part of a report."""

from typing import Any

import numpy as np

from rigcal.models.optics.camera import Camera
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.intrinsics.coverage import share_covered
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.report.camera_pictures import camera_maps
from rigcal.report.page import Picture, Section, Table

_UNITS = {
    **dict.fromkeys(("fx", "fy", "cx", "cy"), " (px)"),
    **dict.fromkeys(("tau_x", "tau_y"), " (rad)"),
    **dict.fromkeys(("glass_thickness", "glass_lever"), " (m)"),
}


def named_parameters(camera: Camera) -> dict[str, float]:
    """All but a spline's knots, which mean nothing one by one."""
    lens = named_parameters(camera.lens) if isinstance(camera, WindshieldCamera) else {}
    pairs = zip(camera.parameter_names, camera.parameters.tolist(), strict=True)
    return lens | {name: value for name, value in pairs if not name.startswith("knot")}


def camera_figures(fit: CameraFit) -> dict[str, Any]:
    camera, adjustment = fit.camera, fit.adjustment
    if camera is None or adjustment is None:
        return {"model": camera and camera.model, "fitted": fit.fitted, "views": 0}
    figures = {
        "model": camera.model,
        "fitted": fit.fitted,
        "image_size": camera.image_size,
        "views": len(fit.sightings),
        "corners": len(adjustment.points),
        "outlier_corners": fit.outlier_corners,
        "rms_px": fit.rms,
        "left_out_rms_px": fit.left_out_rms,
        "coverage": share_covered(adjustment.term.pixels, camera.image_size),
        "parameters": named_parameters(camera),
    }
    if fit.covariance is None or fit.uncertainty is None:
        return figures
    sigmas = dict(zip(camera.parameter_names, np.sqrt(np.abs(np.diag(fit.covariance))).tolist(), strict=True))
    held = fit.uncertainty[np.isfinite(fit.uncertainty)]
    return figures | {
        "sigmas": {name: sigmas[name] for name in named_parameters(camera) if name in sigmas},
        "projection_uncertainty_px": {"median": np.median(held), "worst": held.max()} if len(held) else None,
        "board_flex_mm": {board: 1000 * values for board, values in fit.flex.items()},
        "view_left_out_rms_px": fit.view_left_out_rms,
        "models": [
            {"model": score.camera.model, "rms_px": score.fit_rms, "left_out_rms_px": score.left_out_rms}
            for score in fit.models
        ],
        "next_poses": [str(pose) for pose in fit.next_poses],
    }


def camera_section(name: str, fit: CameraFit) -> Section:
    title, figures = f"Camera {name}", camera_figures(fit)
    if not figures["views"]:
        return Section(title, [str(finding) for finding in fit.findings])
    blocks: list[str | Table | Picture] = [_summary(fit, figures), _parameter_table(figures)]
    if fit.fitted:
        blocks += [camera_maps(fit), *_advice(fit), *_model_table(fit), *_flex_table(fit)]
    return Section(title, blocks)


def _summary(fit: CameraFit, figures: dict[str, Any]) -> str:
    used = (
        f"{figures['corners']} corners in {figures['views']} views, which span {figures['coverage']:.0%} of the image "
        f"({fit.outlier_corners} outlier corners dropped)"
    )
    if not fit.fitted:
        return f"The {figures['model']} model was given and held fixed. It misses {used} by {fit.rms:.3f} px RMS."
    summary = (
        f"The {figures['model']} model was fitted to {used}. It misses them by {fit.rms:.3f} px RMS, "
        f"and views left out of the fit by {fit.left_out_rms:.3f} px."
    )
    if uncertainty := figures["projection_uncertainty_px"]:
        summary += " A far point is uncertain by {median:.2f} px typically, and {worst:.1f} px at worst.".format(
            **uncertainty
        )
    return summary


def _parameter_table(figures: dict[str, Any]) -> Table:
    parameters = figures["parameters"]
    rows: list[list[Any]] = [
        ["value", *(f"{value:.6g}" if abs(value) >= 10 else value for value in parameters.values())]
    ]
    if "sigmas" in figures:
        rows.append(["sigma", *(figures["sigmas"].get(name) for name in parameters)])
    return Table(["", *(name + _UNITS.get(name, "") for name in parameters)], rows)


def _advice(fit: CameraFit) -> list[Table]:
    rows = [[number, str(pose), round(100 * pose.gain)] for number, pose in enumerate(fit.next_poses, 1)]
    return [Table(["next view", "hold the board", "uncertainty removed (%)"], rows)] if rows else []


def _model_table(fit: CameraFit) -> list[Table]:
    assert fit.camera is not None
    chosen = fit.camera.model
    rows = [
        [score.camera.model, score.fit_rms, score.left_out_rms, "chosen" if score.camera.model == chosen else ""]
        for score in fit.models
    ]
    caption = "Models tried, simplest first. A richer one is chosen only if it is clearly better on left-out views."
    return [Table(["model", "fit RMS (px)", "left-out RMS (px)", ""], rows, caption)] if len(rows) > 1 else []


def _flex_table(fit: CameraFit) -> list[Table]:
    rows = [[board, *(1000 * values)] for board, values in fit.flex.items()]
    return [Table(["board", "bow along x (mm)", "bow along y (mm)", "twist (mm)"], rows, "Board flex")] if rows else []
