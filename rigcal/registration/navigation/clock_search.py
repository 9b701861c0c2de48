"""A first time offset, from signals that do not depend on the mounting: the speed and the rate of turn.

See Mair et al., "Spatio-Temporal Initialization for IMU to Camera Registration" (ROBIO 2011).
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from rigcal.arrays import Floats
from rigcal.registration.navigation.paths import Signal

# The signals are sampled this many seconds apart, each as a mean over the window.
_PERIOD = 0.1
WINDOW = 0.5
_MEDIAN_SAMPLES = 21
# A recording with a stray stamp may seem to last for years. Only this many seconds about its middle are searched.
MAX_SPAN = 6 * 3600.0
# Clocks that were meant to agree do so within this many seconds.
USUAL_OFFSET = 1.0
# Another offset must lower the cost to this share, over an overlap of this many seconds and half the shorter drive.
_CLEARLY_BETTER = 0.4
MIN_FAR_OVERLAP = 15.0
MAX_FAR_COST = 0.15
# Each sample adds this misfit, which keeps a steady drive, where every lag fits, from favouring any.
_STEADY_MISFIT = 0.1

# From the starts and ends of some spans to (N, channels) values, each in units of a difference that matters.
Features = Callable[[Floats, Floats], Floats]


def search_time_offset(reference: tuple[Signal, Features], sensor: tuple[Signal, Features]) -> float | None:
    """The seconds to add to the sensor's stamps; None if the two overlap at no offset that fits.

    It minimises sum (a - b)^2 / sum ((a - mean a)^2 + (b - mean b)^2 + 1) over the overlap, for all lags by FFT.
    """
    (start_a, a, valid_a), (start_b, b, valid_b) = _sampled(*reference), _sampled(*sensor)

    def summed(first: Floats, second: Floats) -> Floats:
        """The cross-correlation at every lag. scipy.signal has it too, and takes a second to load."""
        length = len(first) + len(second) - 1
        padded = fft.next_fast_len(length, real=True)
        return fft.irfft(fft.rfft(first, padded) * fft.rfft(second[::-1], padded), padded)[:length]

    overlap = np.rint(summed(valid_a, valid_b))
    count = np.maximum(overlap, 1)
    misfit, spread = np.zeros(len(count)), count.copy()
    for channel_a, channel_b in zip(a.T, b.T, strict=True):
        squares = summed(channel_a**2, valid_b) + summed(valid_a, channel_b**2)
        misfit += squares - 2 * summed(channel_a, channel_b)
        spread += squares - (summed(channel_a, valid_b) ** 2 + summed(valid_a, channel_b) ** 2) / count
    cost = (misfit + _STEADY_MISFIT * count) / spread
    offsets = start_a - start_b + _PERIOD * np.arange(1 - len(b), len(a))

    near = np.flatnonzero((np.abs(offsets) <= USUAL_OFFSET) & (overlap > 0))
    far = np.flatnonzero(overlap >= max(MIN_FAR_OVERLAP / _PERIOD, min(valid_a.sum(), valid_b.sum()) / 2))
    best_far = far[cost[far].argmin()] if len(far) and cost[far].min() < MAX_FAR_COST else None
    if not len(near):
        return None if best_far is None else float(offsets[best_far])
    if best_far is not None and cost[best_far] < _CLEARLY_BETTER * cost[near].min():
        return float(offsets[best_far])
    is_clear = cost[near].min() < _CLEARLY_BETTER * cost[near[np.abs(offsets[near]).argmin()]]
    return float(offsets[near[cost[near].argmin()]]) if is_clear else 0.0


def _sampled(signal: Signal, features: Features) -> tuple[float, Floats, Floats]:
    middle, half = np.median(signal.times), max(WINDOW, signal.period) / 2
    first, last = max(signal.times[0], middle - MAX_SPAN / 2), min(signal.times[-1], middle + MAX_SPAN / 2)
    times = np.arange(first, last + _PERIOD, _PERIOD)
    valid = signal.covers(times - half, times + half)
    values = median_filter(features(times - half, times + half), size=(_MEDIAN_SAMPLES, 1), mode="nearest")
    return float(first), values * valid[:, None], valid.astype(float)
