"""A camera as the plain keys and values that calibration.yaml holds."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rigcal.errors import InputError
from rigcal.files.schema import Schema, validate
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.windshield import WindshieldCamera


class _GlassEntry(Schema):
    slope_x: float
    slope_y: float
    thickness: float
    lever: float = 0
    knots_u_px: list[list[float]]
    knots_v_px: list[list[float]]

    @model_validator(mode="after")
    def _knots_form_a_grid(self) -> Self:
        widths = {len(row) for row in self.knots_u_px + self.knots_v_px}
        if len(widths) != 1 or len(self.knots_u_px) != len(self.knots_v_px) or min(*widths, len(self.knots_u_px)) < 4:
            raise ValueError("the two tables of knots must be of one shape, at least 4 by 4. Restore the file.")
        return self


class _CameraEntry(Schema):
    model: str
    lens: str = "standard"
    image_size: tuple[int, int]
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    glass: _GlassEntry | None = None

    @model_validator(mode="after")
    def _glass_goes_with_its_model(self) -> Self:
        if (self.model.lower() == "windshield") != (self.glass is not None):
            raise ValueError("'glass' goes with the windshield model, and with no other. Restore the file.")
        return self


def describe_camera(camera: Camera) -> dict[str, Any]:
    numbers = {
        "image_size": list(camera.image_size),
        **{name: getattr(camera, name) for name in ("fx", "fy", "cx", "cy")},
        "distortion": camera.distortion.tolist(),
    }
    if not isinstance(camera, WindshieldCamera):
        return {"model": camera.model, **numbers}
    knots_u, knots_v = camera.spline.knots.tolist()
    glass = asdict(camera.pane) | {"knots_u_px": knots_u, "knots_v_px": knots_v}
    return {"model": camera.model, "lens": camera.lens.model, **numbers, "glass": glass}


def camera_from_description(description: Mapping[str, Any], where: object) -> Camera:
    entry = validate(_CameraEntry, description, where)
    glass = entry.glass
    try:
        model = entry.lens if glass else entry.model
        lens = make_camera(model, entry.image_size, entry.fx, entry.fy, entry.cx, entry.cy, entry.distortion)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if glass is None:
        return lens
    pane = Pane(glass.slope_x, glass.slope_y, glass.thickness, glass.lever)
    return WindshieldCamera.of(lens, pane, np.array([glass.knots_u_px, glass.knots_v_px]))
