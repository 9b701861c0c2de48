"""A calibration's cameras in the lens models that a format can hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.errors import InputError, warn
from rigcal.formats.calibration import Calibration
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.models.refit import CUT_MODELS, refit

_TOLERABLE_PX = 1.0


@dataclass(frozen=True)
class Loss:
    """What it cost to write ``camera`` as ``model``. ``unreached`` is the share of the image that it cannot see."""

    camera: str
    model: str
    rms_px: float
    worst_px: float
    unreached: float

    def __str__(self) -> str:
        text = f"'{self.camera}' is refitted as {self.model}: {self.rms_px:.2f} px RMS, {self.worst_px:.2f} px at worst"
        return text + (f", and {self.unreached:.1%} of the image is out of its reach" if self.unreached else "")


def held_exactly(camera: Camera, models: Sequence[str]) -> Camera | None:
    """The same camera in the first of these models that has room for all its coefficients."""
    if camera.model not in PERSPECTIVE_MODELS:
        return camera if camera.model in models else None
    room = PERSPECTIVE_MODELS | {model: list(range(count)) for model, count in CUT_MODELS.items()}
    if not any(set(np.flatnonzero(camera.distortion)) <= set(room[model]) for model in models if model in room):
        return None
    if camera.model in models:
        return camera
    return make_camera("standard", camera.image_size, camera.fx, camera.fy, camera.cx, camera.cy, camera.distortion)


def with_lenses(calibration: Calibration, models: Sequence[str]) -> tuple[Calibration, list[Loss]]:
    """Cameras that need it are refitted, and their frames moved to match."""
    tree, cameras, losses = calibration.tree, {}, []
    for name, camera in calibration.cameras.items():
        if same := held_exactly(camera, models):
            cameras[name] = same
            continue
        try:
            fit = refit(camera, models)
        except InputError as error:
            raise InputError(f"The camera '{name}' cannot be refitted: {error}") from None
        cameras[name], tree = fit.camera, tree.with_frame_redefined(name, fit.old_from_new)
        losses.append(Loss(name, fit.model, fit.rms_px, fit.worst_px, fit.unreached))
        if fit.worst_px > _TOLERABLE_PX or fit.unreached:
            warn(f"{losses[-1]}. This format cannot hold its lens; `rigcal export --remap` takes the lens out instead.")
    return replace(calibration, tree=tree, cameras=cameras), losses
