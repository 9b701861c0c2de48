"""Wrong units, told from how much two sensors move. That needs neither their mounting nor their clocks."""

from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.motion import STANDARD_GRAVITY, ImuSamples
from rigcal.registration.navigation.mounting import Refusal
from rigcal.registration.navigation.paths import Signal

_QUANTILE = 0.9
_SPAN = 0.3
MAX_SPANS = 4000
# Degrees are 57 times radians. A bias or another stretch of road changes a rate of turn by less than this.
_ANGLE_FACTOR = 18.0
# The same for the factors between metres and their parts.
_LENGTH_FACTOR = 30.0
_PARTS_OF_A_METRE = {"cm": 0.01, "mm": 0.001}
FOOT = 0.3048
# A vehicle's specific force stays this near to gravity.
_GRAVITY_RANGE = (0.7, 1.4)
_UNITS_OF_FORCE = {"g": 1, "mg": 0.001}


def spans_of(signal: Signal) -> tuple[Floats, Floats]:
    starts = signal.times[:-1][:: len(signal.times) // MAX_SPANS + 1]
    return starts, np.minimum(starts + _SPAN, signal.times[-1])


def with_unit(reason: str, unit: str) -> Refusal:
    return Refusal("units", reason, f"Add `options: {{units: [{unit}]}}`.")


def wrong_angles(reference_rates: Floats, rates: Floats, what: Literal["angles", "rates"]) -> Refusal | None:
    """The rates are in units of a difference that matters."""
    ours, theirs = np.quantile(reference_rates, _QUANTILE), np.quantile(rates, _QUANTILE)
    per = "/s" if what == "rates" else ""
    if theirs > _ANGLE_FACTOR * ours > 0 and theirs > 1:
        return with_unit(f"it turns {theirs / ours:.0f} times as fast, so its {what} are in degrees", f"deg{per}")
    if ours > 2 * _ANGLE_FACTOR * theirs > 0 and ours > 1:
        reason = f"it turns {ours / theirs:.0f} times as slowly, so its {what} are radians that were taken for degrees"
        return with_unit(reason, f"rad{per}")
    return None


def wrong_lengths(reference_speeds: Floats, speeds: Floats) -> Refusal | None:
    ours, theirs = np.quantile(reference_speeds, _QUANTILE), np.quantile(speeds, _QUANTILE)
    if ours > 1 and theirs > _LENGTH_FACTOR * ours:
        unit = min(_PARTS_OF_A_METRE, key=lambda name: abs(np.log(_PARTS_OF_A_METRE[name] * theirs / ours)))
        return with_unit(f"it moves {theirs / ours:.0f} times as fast, so its positions are not in metres", unit)
    return None


def wrong_forces(samples: ImuSamples) -> Refusal | None:
    force, rate = (float(np.median(np.linalg.norm(vectors, axis=1))) for vectors in (samples.forces, samples.rates))
    low, high = _GRAVITY_RANGE
    if low < force / STANDARD_GRAVITY < high:
        return None
    if low < np.linalg.norm(samples.rates.mean(axis=0)) / STANDARD_GRAVITY and rate / STANDARD_GRAVITY < high:
        pairs = ", ".join(f"{new}{axis}: <{old}{axis}>" for new, old in ("aw", "wa") for axis in "xyz")
        reason = "gravity is among its rates, so those and the accelerations are swapped"
        return Refusal("misread", reason, f"Add `options: {{columns: {{{pairs}}}}}`.")
    measure = f"its accelerations measure {force:.3g} where gravity is 9.81 m/s2"
    for unit, size in _UNITS_OF_FORCE.items():
        if low < size * np.linalg.norm(samples.forces.mean(axis=0)) < high:
            return with_unit(f"{measure}, so they are in {unit}", unit)
    advice = "Give the specific force, with gravity in it, in m/s2 or g."
    return Refusal("units", f"{measure}, so they have another unit, or gravity was taken out", advice)
