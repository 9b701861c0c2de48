"""The clock of a camera whose frames the GNSS pulse triggers.

A flagged frame was taken on a whole second of UTC. The host says which second, and the camera's own clock, or else
its steady rate, places the frames in between.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigcal.arrays import Bools, Floats, Ints, rms, robust_sigma
from rigcal.sync.clock import CRYSTAL_TOLERANCE, Clock, Stamps, gain_on, host_offset_at, smoothed, unwrap

# A frame reaches the host this many seconds after its exposure, at the least and most, with some room for error.
_DELIVERY = (-0.1, 0.35)
# A flag further than this from the beat of its neighbours sits on the wrong frame.
_OFF_BEAT = 0.002
# Twice the log odds against a frame being dropped.
_COST_OF_A_DROP = 6
# Over more seconds than this, the number of whole seconds between two pulses is in doubt.
_LONGEST_RATE_STEP = 100
_BEAT_DRIFT_IN_TOLERANCES = 5
# In seconds, of the host's stamps at the pulses.
_MAX_PULSE_JITTER = 0.1
_MIN_HOST_NOISE = 1e-3
# The true frame rate may be this much above that of the frames which arrived.
_MAX_RATE_RATIO = 1.5
# In frame periods.
_MISPLACING_JITTER = 0.15


def follow_pulses(stamps: Stamps, reference: Clock | None) -> Clock | None:
    """None if the flags do not keep to whole seconds. ``reference`` tells the host's offset, if it was measured."""
    if stamps.device is None:
        return _by_rate(stamps, reference)
    device, pieces = unwrap(stamps.device, stamps.host)
    pulses = stamps.pulses[_on_the_beat(device[stamps.pulses], pieces[stamps.pulses])]
    if 2 * len(pulses) <= len(stamps.pulses):
        return None
    same_piece = np.diff(pieces[pulses]) == 0
    steps = np.diff(device[pulses])
    whole = np.round(steps / _rough_rate(steps[same_piece]))
    rate = steps[same_piece].sum() / whole[same_piece].sum() if whole[same_piece].any() else 1.0
    seconds = np.cumsum([0, *whole])
    utc = _between(device, device[pulses], seconds, rate)
    for piece in np.unique(pieces[pulses]):  # across a jump the device's time is known only roughly
        in_piece, anchors = pieces == piece, pieces[pulses] == piece
        utc[in_piece] = _between(device[in_piece], device[pulses][anchors], seconds[anchors], rate)
    if same_piece.sum() > 1:
        error = max(rms((steps - rate * whole)[same_piece]), 1e-6)
    else:
        error = CRYSTAL_TOLERANCE * float(np.ptp(utc))
    return _keyed(stamps, utc, seconds, reference, error, gain_on(utc, device, pieces) if same_piece.any() else None)


def _rough_rate(steps: Floats) -> float:
    short = steps[(steps > 0.5) & (steps < _LONGEST_RATE_STEP)]
    return float(np.median(short / np.round(short))) if len(short) else 1.0


def _on_the_beat(times: Floats, pieces: Ints) -> Bools:
    """Which pulses lie a whole number of seconds from one of their nearest neighbours."""
    fitting = np.zeros(len(times), bool)
    for piece in np.unique(pieces):
        piece_times = times[pieces == piece]
        apart = np.abs(sliding_window_view(np.pad(piece_times, 3, constant_values=np.nan), 7) - piece_times[:, None])
        whole = np.round(apart)
        gate = _OFF_BEAT + _BEAT_DRIFT_IN_TOLERANCES * CRYSTAL_TOLERANCE * whole
        agreeing = ((whole > 0) & (np.abs(apart - whole) < gate)).sum(axis=1)
        fitting[pieces == piece] = agreeing >= min(2, len(piece_times) // 2)
    return fitting


def _between(device: Floats, at_pulses: Floats, seconds: Floats, rate: float) -> Floats:
    """Linear from pulse to pulse, which follows a drift that changes; at the mean rate beyond the first and last."""
    beyond = device - np.clip(device, at_pulses[0], at_pulses[-1])
    return np.interp(device, at_pulses, seconds) + beyond / rate


def _by_rate(stamps: Stamps, reference: Clock | None) -> Clock | None:
    """With no device clock the frames divide each second evenly, and the host's stamps show where some are missing."""
    at_pulses = stamps.host[stamps.pulses]
    seconds = np.cumsum([0, *np.round(np.diff(at_pulses))])
    if len(seconds) < 2 or not (np.diff(seconds) > 0).all():
        return None
    steady = smoothed(at_pulses, seconds)
    if robust_sigma(at_pulses - steady) > _MAX_PULSE_JITTER:
        return None
    elapsed = _between(stamps.host, steady, seconds, 1.0)
    beat = np.diff(seconds).min()
    fewest = int(np.ceil(np.max(np.diff(stamps.pulses) / np.diff(seconds)) * beat))
    noise = max(rms(at_pulses - steady), _MIN_HOST_NOISE)
    fits = []
    for rate in np.arange(fewest, _MAX_RATE_RATIO * fewest + 2) / beat:
        slots = _slots(elapsed * rate, stamps.pulses, np.round(seconds * rate))
        drops = np.ptp(slots) + 1 - len(slots)
        fits.append((np.sum(np.square((slots / rate - elapsed) / noise)) + _COST_OF_A_DROP * drops, rate, slots, drops))
    _, rate, slots, drops = min(fits, key=lambda fit: fit[0])
    # Next to a drop, jitter can put a frame in its neighbour's place.
    error = 1 / rate if drops and noise * rate > _MISPLACING_JITTER else CRYSTAL_TOLERANCE * beat
    return _keyed(stamps, slots / rate, seconds, reference, float(error), None)


def _slots(rough: Floats, pulses: Ints, pulse_slots: Floats) -> Floats:
    """The rising whole numbers nearest to ``rough`` that put each pulse in its own slot."""
    from scipy.optimize import isotonic_regression

    order = np.arange(len(rough))
    missing, weights = rough - order, np.ones(len(rough))
    missing[pulses], weights[pulses] = pulse_slots - pulses, 1e6
    return order + np.round(isotonic_regression(missing, weights=weights).x)


def _keyed(
    stamps: Stamps, elapsed: Floats, seconds: Floats, reference: Clock | None, error: float, gained: Floats | None
) -> Clock:
    """Name the second of the first pulse, from the host's time."""
    start = float(np.median(stamps.host - elapsed))
    offset = host_offset_at(stamps.host, reference)
    checked = False
    if offset is not None:
        corrected = start - float(np.median(offset))
        # An implausible delay means that another computer recorded the reference.
        checked = _DELIVERY[0] < corrected - round(corrected) < _DELIVERY[1]
        start = corrected if checked else start
    steps = np.diff(seconds).astype(int)
    beat = int(np.gcd.reduce(steps)) if steps.any() else None
    return Clock(
        "pps",
        round(start) + elapsed,
        stamps.host,
        error,
        gained,
        host_checked=checked,
        pulse_period=beat,
        missed_pulses=int((steps // beat - 1).clip(0).sum()) if beat else 0,
    )
