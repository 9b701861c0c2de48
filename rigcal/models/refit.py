"""The simpler lens that best stands in for a camera, and what is lost by using it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.conversion import POSE, Imitation, imitate
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.optim.least_squares import State, solve
from rigcal.optim.normal_equations import ResidualBlock

# Lenses that are the standard one with only its first few coefficients.
CUT_MODELS = {"pinhole": 0, "radtan": 4}
# Glass makes a camera's error depend on range. These span what a vehicle looks at, in metres.
_RANGES = (3.0, 10.0, 100.0)
_FIT_COLUMNS = 25
_TEST_COLUMNS = 64
_WIDEST_PERSPECTIVE = np.radians(80)
_ROTATION_SIGMA = np.radians(1)
_TRANSLATION_SIGMA = 1e-3
_HELD = 1e-12
# A later model must cut the worst error to this share, and by more than a negligible amount.
_CLEAR_GAIN = 0.8
_NEGLIGIBLE_PX = 0.1


@dataclass(frozen=True, eq=False)
class Refit:
    """The errors are in pixels, over the whole image but for the share ``unreached`` that the lens cannot see."""

    model: str
    camera: Camera
    old_from_new: Transform
    rms_px: float
    worst_px: float
    unreached: float


def refit(camera: Camera, models: Sequence[str]) -> Refit:
    """The best of ``models``, which go from the most wanted to the least. It is judged on other rays than it fits."""
    fitted_on, tested_on = _sightlines(camera, _FIT_COLUMNS), _sightlines(camera, _TEST_COLUMNS)
    best = _fit(camera, models[0], fitted_on, tested_on)
    for model in models[1:]:
        if best.worst_px < _NEGLIGIBLE_PX and not best.unreached:
            break
        other = _fit(camera, model, fitted_on, tested_on)
        to_beat = min(_CLEAR_GAIN * best.worst_px, best.worst_px - _NEGLIGIBLE_PX)
        if (other.unreached, other.worst_px) < (best.unreached, to_beat):
            best = other
    return best


def _sightlines(camera: Camera, columns: int) -> tuple[Floats, Floats]:
    """Points, and the pixels at which the camera sees them."""
    pixels = pixel_grid(camera.image_size, columns).reshape(-1, 2)
    rays = camera.unproject(pixels)
    held = np.isfinite(rays[:, 0])
    if held.sum() < columns:
        raise InputError("its model holds almost nowhere in its image. Check its intrinsics.")
    pixels, rays = pixels[held], rays[held]
    origins = camera.ray_origins(pixels)
    ranges = _RANGES if origins.any() else _RANGES[-1:]
    return np.vstack([origins + distance * rays for distance in ranges]), np.tile(pixels, (len(ranges), 1))


def _fit(camera: Camera, model: str, fitted_on: tuple[Floats, Floats], tested_on: tuple[Floats, Floats]) -> Refit:
    points, pixels = fitted_on
    family = "standard" if model in CUT_MODELS else model
    if family in PERSPECTIVE_MODELS:
        ahead = points[:, 2] > np.cos(_WIDEST_PERSPECTIVE) * np.linalg.norm(points, axis=1)
        points, pixels = points[ahead], pixels[ahead]
    start = imitate(camera, family, points)
    free = start.parameters[: 4 + CUT_MODELS[model]] if model in CUT_MODELS else start.parameters
    term = Imitation(start, points, pixels)
    # Without glass all rays meet in the origin, and there the new lens must be too.
    may_move = camera.model == "windshield" and model != "pinhole"
    # A pinhole would trade a true pose for a slightly less poor fit, and mislead all who undistort their images.
    stay = _StayPut(_HELD if model == "pinhole" else _ROTATION_SIGMA, _TRANSLATION_SIGMA if may_move else _HELD)
    state = solve([term, stay], Imitation.state(free), iterations=40).state
    lens, pose = term.lens(state), state.poses[POSE]
    new_from_old = pose if may_move else Transform.from_parts(pose.rotation)
    errors = np.linalg.norm(lens.project(new_from_old.apply(tested_on[0])) - tested_on[1], axis=1)
    reached = errors[np.isfinite(errors)]
    loss = (rms(reached), float(reached.max())) if len(reached) else (np.inf, np.inf)
    return Refit(model, lens, new_from_old.inverse(), *loss, 1 - len(reached) / len(errors))


@dataclass(frozen=True)
class _StayPut:
    """r = w (the pose's step from the identity). A rotation can pass for a move of the principal point."""

    rotation_sigma: float
    translation_sigma: float

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        pose = state.poses[POSE]
        whitening = np.diag(1 / np.repeat([self.rotation_sigma, self.translation_sigma], 3))
        residuals = whitening @ np.concatenate([pose.rotation_vector, pose.translation])
        return ResidualBlock(residuals[None], {POSE: whitening[None]})
