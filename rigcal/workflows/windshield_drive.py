"""The windshield study's part for a rig with no board: the glass from a drive."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rigcal.config.rig import Rig
from rigcal.config.sensors import IntrinsicsSpec
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.problem.sensors import LEAST_GLASS
from rigcal.registration.problem.unknowns import GLASS
from rigcal.report.page import Section
from rigcal.verdict import Finding
from rigcal.workflows.route.lens_report import lens_sections
from rigcal.workflows.route.outcome import Request
from rigcal.workflows.route.stages import run_route


@dataclass(frozen=True, eq=False)
class DrivenGlass:
    """``errors_px`` is the RMS over the image of each fitted field's own sigma."""

    cameras: Mapping[str, WindshieldCamera]
    errors_px: Mapping[str, float]
    findings: list[Finding]
    sections: list[Section]


def glass_from_drive(rig: Rig, bare: Mapping[str, Camera]) -> DrivenGlass:
    """``bare`` holds the lenses that were fitted outside the glass, which then stand in for the rig's."""
    specs = {}
    for name, spec in rig.cameras.items():
        intrinsics = _as_spec(bare[name]) if name in bare else spec.intrinsics
        specs[name] = spec.model_copy(
            update={"model": "windshield", "intrinsics": intrinsics, "refine_intrinsics": False}
        )
    outcome = run_route(rig.model_copy(update={"sensors": rig.lidars | specs}), Request())
    cameras, errors, findings = {}, {}, list(outcome.findings)
    for name, result in outcome.results.items():
        camera = outcome.estimate.cameras.get(name)
        if isinstance(camera, WindshieldCamera) and GLASS in result.measured:
            diagonal = float(np.hypot(*camera.image_size))
            cameras[name], errors[name] = camera, diagonal * float(np.linalg.norm(result.sigmas[GLASS]))
            findings.append(_size_of_glass(name, float(np.linalg.norm(result.change[GLASS])), diagonal))
    return DrivenGlass(cameras, errors, findings, lens_sections(outcome.drive, outcome) if outcome.drive else [])


def _as_spec(lens: Camera) -> IntrinsicsSpec:
    numbers = {name: getattr(lens, name) for name in ("model", "image_size", "fx", "fy", "cx", "cy")}
    return IntrinsicsSpec.model_validate(numbers | {"distortion": np.asarray(lens.distortion).tolist()})


def _size_of_glass(name: str, share: float, diagonal: float) -> Finding:
    message = f"On this drive, the glass of camera '{name}' moves the image by {share * diagonal:.1f} px RMS."
    if share > LEAST_GLASS:
        return Finding("note", "glass", message, "Calibrate it with 'model: windshield'.")
    return Finding("note", "no_glass", f"{message} A drive feigns up to {LEAST_GLASS * diagonal:.1f} px with no glass.")
