"""Wrong units, told from how much two sensors move. That needs neither their mounting nor their clocks."""

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.motion import STANDARD_GRAVITY
from rigcal.registration.navigation.mounting import Refusal
from rigcal.registration.navigation.paths import Signal

_QUANTILE = 0.9
_SPAN = 0.3
MAX_SPANS = 4000
# Degrees are 57 times radians. A bias or another stretch of road changes a rate of turn by less than this.
_ANGLE_FACTOR = 18.0
# The same for the factors between metres and their parts.
_LENGTH_FACTOR = 30.0
# A vehicle's specific force stays this near to gravity.
_GRAVITY_RANGE = (0.7, 1.4)


def spans_of(signal: Signal) -> tuple[Floats, Floats]:
    starts = signal.times[:-1][:: len(signal.times) // MAX_SPANS + 1]
    return starts, np.minimum(starts + _SPAN, signal.times[-1])


def wrong_angles(reference_rates: Floats, rates: Floats, what: str) -> Refusal | None:
    """The rates are in units of a difference that matters."""
    ours, theirs = np.quantile(reference_rates, _QUANTILE), np.quantile(rates, _QUANTILE)
    advice = "Give radians, or name the unit in the columns' headings."
    if theirs > _ANGLE_FACTOR * ours > 0 and theirs > 1:
        return Refusal("units", f"it turns {theirs / ours:.0f} times as fast, so its {what} are in degrees", advice)
    if ours > 2 * _ANGLE_FACTOR * theirs > 0 and ours > 1:
        reason = f"it turns {ours / theirs:.0f} times as slowly, so its {what} are radians that were taken for degrees"
        return Refusal("units", reason, advice)
    return None


def wrong_lengths(reference_speeds: Floats, speeds: Floats) -> Refusal | None:
    ours, theirs = np.quantile(reference_speeds, _QUANTILE), np.quantile(speeds, _QUANTILE)
    if ours > 1 and theirs > _LENGTH_FACTOR * ours:
        advice = "Give metres, or name the unit in the columns' headings."
        return Refusal(
            "units", f"it moves {theirs / ours:.0f} times as fast, so its positions are not in metres", advice
        )
    return None


def wrong_forces(forces: Floats) -> Refusal | None:
    usual = float(np.median(np.linalg.norm(forces, axis=1)))
    low, high = _GRAVITY_RANGE
    if low < usual / STANDARD_GRAVITY < high:
        return None
    cause = "they are in g" if low < usual < high else "they have another unit, or gravity was taken out"
    advice = "Give the specific force in m/s2, with gravity in it, or name the unit in the columns' headings."
    return Refusal("units", f"its accelerations measure {usual:.3g} where gravity is 9.81 m/s2, so {cause}", advice)
