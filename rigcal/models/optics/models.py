"""The models by name."""

import re

import numpy as np
from numpy.typing import ArrayLike

from rigcal.errors import InputError, suggest, warn
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS, PerspectiveLens
from rigcal.models.optics.wide_angle import FisheyeLens, OmnidirectionalLens

LENS_MODELS: dict[str, type[Lens]] = {
    **dict.fromkeys(PERSPECTIVE_MODELS, PerspectiveLens),
    "fisheye": FisheyeLens,
    "omnidirectional": OmnidirectionalLens,
}
_ALIASES = {
    **dict.fromkeys(
        ("plumb_bob", "radtan", "pinhole_radtan", "pinhole", "opencv", "brown_conrady", "none"), "standard"
    ),
    **dict.fromkeys(("rational_polynomial", "full_opencv"), "rational"),
    **dict.fromkeys(("equidistant", "equi", "pinhole_equi", "kannala_brandt", "kb4", "opencv_fisheye"), "fisheye"),
    **dict.fromkeys(("omni", "ocam", "ocamcalib", "scaramuzza"), "omnidirectional"),
    **dict.fromkeys(("rational_thin_prism_tilted", "full"), "complete"),
    "prism": "thin_prism",
}
_LONGEST_SIDE = 100_000


def model_name(given: str, also: tuple[str, ...] = ()) -> str:
    """rigcal's name for a lens model, or one of ``also``."""
    name = re.sub(r"[\s+-]+", "_", given.strip().lower())
    if name == "omni":
        warn(
            "The model 'omni' is read as OCamCalib's polynomial. Kalibr's and OpenCV's omni is the unified model, with "
            "xi, and its numbers do not fit here. Write 'omnidirectional' for OCamCalib's, or have the lens fitted."
        )
    name = _ALIASES.get(name, name)
    if name not in LENS_MODELS and name not in also:
        raise InputError(f"Unknown lens model '{given}'. {suggest(name, [*LENS_MODELS, *also])}")
    return name


def make_camera(
    model: str, image_size: ArrayLike, fx: float, fy: float, cx: float, cy: float, distortion: ArrayLike = ()
) -> Lens:
    """A lens from its numbers. ROS's, Kalibr's and OpenCV's names work, and coefficients left off the end are zero."""
    name = model_name(model, ("windshield",))
    if name == "windshield":
        raise InputError("A windshield model is more than a list of coefficients. Give its calibration.yaml instead.")
    size, coefficients = np.asarray(image_size, dtype=float), np.array(distortion, dtype=float).ravel()
    if size.shape != (2,) or not ((size >= 2) & (size <= _LONGEST_SIDE) & (size == size.round())).all():
        raise InputError(f"An image size is a width and a height in whole pixels, not {size.tolist()}.")
    if not np.isfinite([fx, fy, cx, cy, *coefficients]).all() or min(fx, fy) <= 0:
        raise InputError("Intrinsics must be finite numbers, with fx and fy above zero.")
    kind = LENS_MODELS[name]
    length = len(kind.coefficient_names)
    used = np.flatnonzero(coefficients)
    if len(used) and used[-1] >= length:
        raise InputError(
            f"The {name} model has at most {length} distortion coefficients, not {len(coefficients)}. Check the model."
        )
    if kind is PerspectiveLens:
        # A longer list than the name says is the richer model, as in OpenCV; dropping terms would move pixels.
        needed = {*PERSPECTIVE_MODELS[name], *used}
        name = next(candidate for candidate, free in PERSPECTIVE_MODELS.items() if needed <= set(free))
        length = PERSPECTIVE_MODELS[name][-1] + 1
    padded = np.concatenate([coefficients, np.zeros(length)])[:length]
    return kind(name, (int(size[0]), int(size[1])), float(fx), float(fy), float(cx), float(cy), padded)
