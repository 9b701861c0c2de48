"""A first rotation between two sensors from their motion, with no guess, and whether one of them is left-handed.

Two rigid sensors see the same rotation vectors and, but for the lever arm, the same translations, each along its own
axes. So the rotation of the hand-eye equation A X = X B is that which aligns the two sets of vectors (Park and Martin,
IEEE Transactions on Robotics and Automation 10, 1994). That is Wahba's problem (SIAM Review 7, 1965), solved by an SVD.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import nearest_rotation
from rigcal.registration.navigation.mounting import Refusal
from rigcal.registration.navigation.paths import Reference, Signal

# Motion is compared over spans of this many seconds, in which noise counts for little.
_SPAN = 1.0
MAX_SPANS = 3000
MIN_STEPS = 6
MIN_MOVING_SECONDS = 0.8
# A pair of vectors this many times farther apart than the usual one is a jump.
_OUTLIER_FACTOR = 5.0
_ROUNDS = 3
# The weight of a tie-break, against one for the vectors' mean square.
_TIE_WEIGHT = 1e-4
# One reading of the data beats another if it lowers the log of the product of the axes' variances by this much.
CLEAR_GAIN = 2.5
# A shorter drive, in seconds, has too few independent spans to show a handedness.
MIN_MIRROR_SECONDS = 10.0
# Vectors are scaled so that one is a difference that matters. Below this share of that, a closer fit is no gain.
_FLOOR = 0.005
# Two sensors are of different drives if this quantile of their differences passes one, and this share of the motion.
_QUANTILE = 0.8
MAX_MISFIT_SHARE = 0.25

_DRIVE = "Drive for a minute, with turns to both sides, starts and stops."
PARKED = Refusal("unobserved", "the vehicle does not move while both record", _DRIVE)
_SAME_DRIVE = "Check that both are of the same drive and the same vehicle, and their times and units."
APART = Refusal("no_match", "they do not record at the same time, and their motion fits at no time offset", _SAME_DRIVE)
UNLIKE = Refusal("no_match", "they do not move alike, at any mounting or time offset", _SAME_DRIVE)


def mirrored(what: str) -> Refusal:
    advice = (
        "Say where its axes point, as in `options: {axes: fru}` for x ahead, y right and z up. If one column's sign is "
        "flipped, `options: {columns: {y: -y}}` flips it back."
    )
    return Refusal("mirrored", f"its {what} fit only as a mirror image, as from a left-handed frame", advice)


def refusal_of_overlap(reference: Reference, knots: Floats, sensor: Signal, time_offset: float) -> Refusal | None:
    shared = knots[sensor.covers(knots - time_offset, knots - time_offset)] if len(knots) else knots
    if len(shared) <= MIN_STEPS:
        return Refusal("unobserved", "they record together for too short a time", _DRIVE)
    moving_seconds = reference.is_moving(shared).sum() * np.median(np.diff(shared))
    return PARKED if moving_seconds < MIN_MOVING_SECONDS else None


def comparison_spans(reference: Reference, knots: Floats, sensor: Signal, time_offset: float) -> tuple[Floats, Floats]:
    """The starts and ends, on the reference's clock, of spans in which the vehicle moves and both sensors record."""
    stride = int(np.clip(round(_SPAN / np.median(np.diff(knots))), 1, max(len(knots) // 3, 1)))
    starts, ends = knots[:-stride], knots[stride:]
    kept = reference.path.positions.covers(starts, ends) & sensor.covers(starts - time_offset, ends - time_offset)
    kept &= reference.is_moving((starts + ends) / 2)
    chosen = np.flatnonzero(kept)[:: kept.sum() // MAX_SPANS + 1]
    return starts[chosen], ends[chosen]


@dataclass(frozen=True, eq=False)
class VectorFit:
    """``cost`` is the log of the product of the residuals' mean squares on each axis. ``misfit`` passes one if the two
    sensors do not move alike.
    """

    rotation: Floats
    cost: float
    misfit: float


def align_vectors(in_vehicle: Floats, in_sensor: Floats, tie_break: Floats) -> VectorFit:
    """Both are (N, kinds, 3). ``tie_break`` is a rotation to come near, where the vectors leave a rotation free."""
    kept = np.ones(len(in_vehicle), bool)
    for _ in range(_ROUNDS):
        products = np.einsum("nki,nkj->ij", in_vehicle[kept], in_sensor[kept])
        rotation = nearest_rotation(products + _TIE_WEIGHT * np.linalg.norm(products) * tie_break)
        residuals = in_sensor @ rotation.T - in_vehicle
        lengths = np.linalg.norm(residuals, axis=2)
        kept = (lengths <= _OUTLIER_FACTOR * np.quantile(lengths, _QUANTILE, axis=0) + _FLOOR).all(axis=1)
    cost = np.log(np.mean(residuals[kept] ** 2, axis=0) + _FLOOR**2).sum()
    motion = np.quantile(np.linalg.norm(in_vehicle, axis=2), _QUANTILE, axis=0)
    misfit = np.quantile(lengths, _QUANTILE, axis=0) / np.maximum(MAX_MISFIT_SHARE * motion, 1)
    return VectorFit(rotation, float(cost), float(misfit.max()))
