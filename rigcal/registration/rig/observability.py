"""Observability: the direction that a transform is least sure of, and the board pose that would help most."""

from __future__ import annotations

from itertools import product

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import Transform, lever_arm_jacobian, rotation_adjoint
from rigcal.registration.rig.result import SolvedRig
from rigcal.registration.rig.terms.scan_error import ScanErrorTerm

# At the usual range of a board, one radian of rotation matters as much as a translation of this many metres.
_LEVER = 3.0
_CAMERA_DIRECTIONS = ("pitch", "yaw", "roll", "sideways position", "height", "forward position")
_OTHER_DIRECTIONS = (*(f"rotation about {axis}" for axis in "xyz"), *(f"position along {axis}" for axis in "xyz"))
_PLACES = {
    "at the left of": (-0.45, 0),
    "at the right of": (0.45, 0),
    "at the top of": (0, -0.2),
    "at the bottom of": (0, 0.2),
    "in the middle of": (0, 0),
}
_TILTS = {"left": (0, 0.7), "right": (0, -0.7), "up": (-0.7, 0), "down": (0.7, 0)}
# No single view pins the board better than this step, however clean the data.
_ONE_VIEW = np.array([5e-3, 5e-3, 5e-3, 3e-3, 3e-3, 1.5e-3])
# A second weak direction is named if its sigma is this share of the first's.
_NEARLY_AS_WEAK = 0.7
# Boards are tried at these shares of their usual range.
_RANGE_SHARES = np.array([0.7, 1.5])


def weak_direction(covariance: Floats, in_camera: bool) -> str:
    sigmas = np.sqrt(np.abs(np.diag(covariance))) * np.repeat([_LEVER, 1], 3)
    names = _CAMERA_DIRECTIONS if in_camera else _OTHER_DIRECTIONS
    first, second = np.argsort(-sigmas)[:2]
    is_pair = sigmas[second] > _NEARLY_AS_WEAK * sigmas[first]
    return f"{names[first]}, together with {names[second]}" if is_pair else names[first]


def helpful_pose(rig: SolvedRig, a: str, b: str) -> str:
    """Tries boards at several places, ranges and tilts, and words the one that leaves the least variance."""
    shared = [view for view in rig.views if {a, b} <= set(view.sensors)]
    covariance = rig.uncertainty.effective.covariance(a, b)
    if a not in rig.model.cameras or covariance is None or not shared:
        return (
            f"Add views that {a} and {b} both see, far apart, with the board standing on a corner and tilted each way."
        )
    usual = np.median(
        [np.linalg.norm(view.root_from_board.translation - rig.model.poses[a].translation) for view in shared]
    )
    noise = np.hypot(_ONE_VIEW, ScanErrorTerm.noise(rig.model, b) if b in rig.model.lidars else 0)
    origin, weights = rig.model.transform(a, b).translation, np.repeat([_LEVER**2, 1], 3)

    def remaining_variance(choice: tuple[str, float, str]) -> float:
        place, distance, tilt = choice
        board = Transform.from_rpy((*_TILTS[tilt], 0), distance * unit((*_PLACES[place], 1)))
        seen = rotation_adjoint(board.rotation.T) @ lever_arm_jacobian(board.translation - origin) / noise[:, None]
        gain = covariance @ seen.T @ np.linalg.inv(np.eye(6) + seen @ covariance @ seen.T)
        return float(weights @ np.diag(covariance - gain @ seen @ covariance))

    place, distance, tilt = min(product(_PLACES, (usual * _RANGE_SHARES).tolist(), _TILTS), key=remaining_variance)
    return (
        f"Add a view with the board {place} {a}'s image, about {distance:.1f} m away, standing on a corner and "
        f"facing 40 degrees {'to the ' if tilt in ('left', 'right') else ''}{tilt}."
    )
