"""A sensor's clock, tied to UTC as well as its recording allows."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np

from rigcal.arrays import Floats, Ints, robust_sigma
from rigcal.sync.by_time import period

# What a quartz clock that nobody steers may gain or lose, in seconds a second.
CRYSTAL_TOLERANCE = 100e-6
_WRAPS = np.array([60, 100, 1000, 3600, 86400, *np.outer([1, 1e-3, 1e-6, 1e-9], 2.0 ** np.arange(4, 49)).ravel()])
_WANDER_WINDOW = 300.0
_SLOWEST_STEADY_PERIOD = 1.05
# A step is a gap if it is long both against the period and against the jitter.
_GAP_IN_PERIODS = 1.5
_GAP_IN_JITTERS = 4
# In seconds: a device's clock jumped if it went back, or ahead of the host's by more than it can drift.
_MIN_JUMP_BACK = 0.5
_MIN_JUMP_AHEAD = 1
_MAX_DRIFT = 1e-3
_SAMPLES_BESIDE_JUMP = 50
_WRAP_TOLERANCE = 0.05
_MIN_SAMPLES_A_WINDOW = 100


@dataclass(frozen=True)
class Stamps:
    """A stream's raw times, in order. ``host`` is finite throughout."""

    host: Floats
    device: Floats | None = None
    pulses: Ints = field(default_factory=lambda: np.empty(0, int))


@dataclass(frozen=True, eq=False)
class Clock:
    """``utc`` and ``host`` have one entry a sample; ``error`` is the seconds by which a sample may be off.

    ``basis`` is "pps" where the GNSS pulse sets the times. Otherwise they are the host's, less its offset from UTC
    where another sensor measured that (``host_checked``). ``gained`` is what the sensor's own clock had gained by then.
    """

    basis: Literal["pps", "host"]
    utc: Floats
    host: Floats
    error: float
    gained: Floats | None = None
    host_checked: bool = False
    pulse_period: int | None = None
    missed_pulses: int = 0
    # For a sensor that reports its lock: each sample's state.
    lock: tuple[str, ...] = ()

    @property
    def host_offset(self) -> float:
        """How far the host's stamps lie ahead of UTC, with the delay of delivery."""
        return float(np.median(self.host - self.utc))

    @property
    def drift(self) -> float | None:
        """What the sensor's own clock gains a second."""
        span = self.utc[-1] - self.utc[0]
        return None if self.gained is None or not span else float(self.gained[-1] / span)

    @property
    def jitter(self) -> float:
        if self.basis == "host" and self.gained is None:
            return step_jitter(self.host)
        return robust_sigma(self.host - smoothed(self.host, self.utc))

    @property
    def dropped(self) -> Ints:
        """How many samples are missing after each but the last. Snapshots, which keep no rate, miss none."""
        steps, usual = np.diff(self.utc), period(self.utc)
        if usual > _SLOWEST_STEADY_PERIOD:
            return np.zeros(len(steps), int)
        is_gap = steps > max(_GAP_IN_PERIODS * usual, usual + _GAP_IN_JITTERS * step_jitter(self.utc))
        return np.where(is_gap, np.round(steps / usual) - 1, 0).astype(int)


def follow_host(stamps: Stamps, reference: Clock | None) -> Clock:
    """The host's time, less its jitter if the sensor has a clock, and less its offset if ``reference`` shows it."""
    times, gained, error = stamps.host, None, step_jitter(stamps.host)
    if stamps.device is not None:
        device, pieces = unwrap(stamps.device, stamps.host)
        times = smoothed(stamps.host, device)
        error = robust_sigma(stamps.host - times)
        gained = gain_on(times, device, pieces)
    offset = host_offset_at(times, reference)
    utc = times if offset is None else times - offset
    return Clock("host", utc, stamps.host, error, gained, host_checked=offset is not None)


def gain_on(utc: Floats, device: Floats, pieces: Ints) -> Floats:
    """What the device's clock has gained since the start, its jumps aside."""
    return np.concatenate([[0], np.cumsum(np.diff(device - utc) * (np.diff(pieces) == 0))])


def host_offset_at(host: Floats, reference: Clock | None) -> Floats | None:
    """Host time less UTC, by a clock that is keyed to the pulse; None unless it was recorded at the same time."""
    if reference is None or host.max() < reference.host.min() - 1 or host.min() > reference.host.max() + 1:
        return None
    order = np.argsort(reference.utc)
    steady = smoothed(reference.host[order], reference.utc[order])
    return np.interp(host, steady, steady - reference.utc[order])


def step_jitter(times: Floats) -> float:
    """The scatter of a steady stream's stamps; zero for snapshots, whose steps say nothing."""
    usual = period(times)
    return robust_sigma(np.diff(times) - usual) / np.sqrt(2) if usual <= _SLOWEST_STEADY_PERIOD else 0.0


def unwrap(device: Floats, host: Floats) -> tuple[Floats, Ints]:
    """The device's time with every wrap and reset taken out, and the number of such jumps before each sample."""
    step, host_step = np.diff(device), np.diff(host)
    outran_host = np.abs(step - host_step) > _MIN_JUMP_AHEAD + _MAX_DRIFT * np.abs(host_step)
    jumped = (step < -_MIN_JUMP_BACK) | ((step > _MIN_JUMP_AHEAD) & outran_host)
    pieces = np.concatenate([[0], np.cumsum(jumped)])
    lags = np.split(host - device, np.flatnonzero(jumped) + 1)
    jumps = [
        _nearest_wrap(np.median(after[:_SAMPLES_BESIDE_JUMP]) - np.median(before[-_SAMPLES_BESIDE_JUMP:]))
        for before, after in pairwise(lags)
    ]
    return device + np.cumsum([0, *jumps])[pieces], pieces


def _nearest_wrap(jump: float) -> float:
    """The host gives a jump to some milliseconds; a counter's size gives it exactly."""
    wrap = _WRAPS[np.argmin(np.abs(_WRAPS - jump))]
    return float(wrap if abs(wrap - jump) < _WRAP_TOLERANCE else jump)


def smoothed(noisy: Floats, steady: Floats) -> Floats:
    """The readings of one clock without their jitter, given a steady clock that runs at nearly the same rate."""
    elapsed = steady - np.median(steady)
    lag = noisy - steady
    centre = np.median(lag)
    lag, fit = lag - centre, np.zeros(len(lag))
    for _ in range(3):
        sigma = robust_sigma(lag - fit) + 1e-7
        near = np.abs(lag - fit) <= 3 * sigma
        x, mean = elapsed - elapsed[near].mean(), lag[near].mean()
        # A short recording cannot tell drift from jitter, and then the slope stays near zero.
        drift = x[near] @ (lag[near] - mean) / (x[near] @ x[near] + (sigma / CRYSTAL_TOLERANCE) ** 2)
        fit = mean + drift * x
    return steady + (centre + fit + _wander(elapsed, lag - fit))


def _wander(elapsed: Floats, residual: Floats) -> Floats | float:
    """What a straight line leaves over a long drive, as temperature and NTP change the rates."""
    windows = min(int(np.ptp(elapsed) / _WANDER_WINDOW), len(elapsed) // _MIN_SAMPLES_A_WINDOW)
    if windows < 2:
        return 0.0
    parts = np.array_split(np.argsort(elapsed), windows)
    return np.interp(
        elapsed, [np.median(elapsed[part]) for part in parts], [np.median(residual[part]) for part in parts]
    )
