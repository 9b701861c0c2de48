"""Which of a calibration's cameras are stereo pairs."""

from itertools import combinations

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.errors import warn
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.models.optics.stereo import Rectification, rectify

# How far apart a pair may be turned. Only a stereo rig turns its cameras towards each other, so it may do that further.
MAX_PAIR_ANGLE = np.radians(20)
MAX_TOE_IN = np.radians(45)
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
    for a, b in combinations([name for name in calibration.cameras if not any(name in pair for pair in pairs)], 2):
        a_from_b = calibration.transform(a, b)
        if _are_alike_in_a_row(calibration, a, b) and MAX_PAIR_ANGLE < _toe_in(a_from_b)[0] < np.pi / 2:
            angle = np.degrees(np.linalg.norm(a_from_b.rotation_vector))
            warn(f"'{a}' and '{b}' are turned {angle:.0f} deg apart, too far for a stereo pair. Each is written alone.")
    return pairs


def are_stereo(calibration: Calibration, a: str, b: str) -> bool:
    return _are_alike_in_a_row(calibration, a, b) and look_the_same_way(calibration.transform(a, b))


def _are_alike_in_a_row(calibration: Calibration, a: str, b: str) -> bool:
    """Side by side, or above each other."""
    first, second, a_from_b = calibration.cameras[a], calibration.cameras[b], calibration.transform(a, b)
    half_way = Transform.from_rotation_vector(a_from_b.rotation_vector / 2)
    x, y, z = np.abs(a_from_b.translation @ half_way.rotation)
    return bool(
        first.image_size == second.image_size
        and max(first.fx, second.fx) < MAX_FOCAL_RATIO * min(first.fx, second.fx)
        and max(x, y) > max(MIN_BASELINE, 2 * z)
    )


def look_the_same_way(a_from_b: Transform) -> bool:
    angle, axis = _toe_in(a_from_b)
    excused = np.clip(angle, 0, MAX_TOE_IN - MAX_PAIR_ANGLE)
    return bool(np.linalg.norm(a_from_b.rotation_vector - excused * axis) < MAX_PAIR_ANGLE)


def _toe_in(a_from_b: Transform) -> tuple[float, Floats]:
    """The angle by which the second camera is turned towards the first, and the axis of that."""
    axis = np.nan_to_num(unit(np.cross(a_from_b.translation, (0, 0, 1))))
    return float(a_from_b.rotation_vector @ axis), axis
