"""Which of a calibration's cameras are stereo pairs."""

from itertools import combinations

import numpy as np

from rigcal.formats.calibration import Calibration
from rigcal.models.optics.stereo import Rectification, rectify

MAX_PAIR_ANGLE = np.radians(20)
MAX_FOCAL_RATIO = 1.2
MIN_BASELINE = 0.01


def stereo_pairs(calibration: Calibration) -> dict[tuple[str, str], Rectification]:
    """Left or upper camera first. Each camera pairs with the first free one that suits it."""
    pairs: dict[tuple[str, str], Rectification] = {}
    for a, b in combinations(calibration.cameras, 2):
        if not any({a, b} & set(pair) for pair in pairs) and are_stereo(calibration, a, b):
            first, second = (a, b) if calibration.transform(a, b).translation[:2].sum() > 0 else (b, a)
            cameras = calibration.cameras[first], calibration.cameras[second]
            pairs[first, second] = rectify(*cameras, calibration.transform(second, first))
    return pairs


def are_stereo(calibration: Calibration, a: str, b: str) -> bool:
    """Alike, looking the same way, and side by side or above each other."""
    first, second, a_from_b = calibration.cameras[a], calibration.cameras[b], calibration.transform(a, b)
    x, y, z = np.abs(a_from_b.translation)
    return bool(
        first.image_size == second.image_size
        and max(first.fx, second.fx) < MAX_FOCAL_RATIO * min(first.fx, second.fx)
        and np.linalg.norm(a_from_b.rotation_vector) < MAX_PAIR_ANGLE
        and max(x, y) > max(MIN_BASELINE, 2 * z)
    )
