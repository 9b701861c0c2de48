"""Whether an existing calibration agrees with what new views say by themselves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import local_coordinates
from rigcal.registration.rig.observability import helpful_pose
from rigcal.registration.rig.result import SolvedRig
from rigcal.verdict import Finding

# Any calibration may be off by about this step, beside the covariance that it states.
_ALLOWED = np.repeat([np.radians(0.05), 0.003], 3)
# The length of a whitened step, over its six directions, that chance passes once in a thousand.
_LIMIT = 4.74
# What a check should be able to notice.
_NOTICED = np.repeat([np.radians(0.5), 0.03], 3)
_MATTERS = 0.6


@dataclass(frozen=True)
class Gap:
    """Between the calibration's a_from_b and the new views' own: radians, metres, and standard deviations.

    ``sensitive`` says whether half a degree or three centimetres, along any one axis, would have shown.
    """

    a: str
    b: str
    angle: float
    distance: float
    sigmas: float
    sensitive: bool


def measure_gaps(fresh: SolvedRig, tree: FrameTree) -> list[Gap]:
    gaps = []
    for a, b in fresh.strongest_links():
        old, new = tree.transform(a, b), fresh.tree.transform(a, b)
        step, repeatable = local_coordinates(new, old), np.asarray(fresh.uncertainty.repeatable.covariance(a, b))
        stated = tree.covariance(a, b)
        narrow = np.linalg.inv(repeatable + np.diag(_ALLOWED**2))
        precision = narrow if stated is None else np.linalg.inv(repeatable + np.diag(_ALLOWED**2) + stated)
        # What a calibration states may largely cancel against its lens, and must not excuse a gap that matters.
        if (np.linalg.norm((step / _NOTICED).reshape(2, 3), axis=1) > _MATTERS).any():
            precision = narrow
        sensitive = bool((_NOTICED * np.sqrt(np.diag(narrow)) > _LIMIT).all())
        gaps.append(Gap(a, b, *old.difference(new), float(np.sqrt(step @ precision @ step)), sensitive))
    return gaps


def judge_gaps(fresh: SolvedRig, gaps: list[Gap]) -> Iterator[Finding]:
    for gap in gaps:
        message = (
            f"These views put {gap.b} against {gap.a} {np.degrees(gap.angle):.2f} deg and {1e3 * gap.distance:.0f} mm "
            f"from where the calibration does, which is {gap.sigmas:.1f} sigma"
        )
        if not gap.sigmas <= _LIMIT:
            yield Finding("failure", "moved", f"{message}: it no longer fits.", "Calibrate again.")
        elif gap.sensitive:
            yield Finding("note", "fits", f"{message}: it still fits.")
        else:
            message += ". That fits, but they might miss half a degree or 3 cm in their weakest direction."
            yield Finding("warning", "weak_check", message, helpful_pose(fresh, gap.a, gap.b))
