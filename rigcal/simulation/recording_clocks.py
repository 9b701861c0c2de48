"""The imperfect clocks of a recording computer and of a camera that the GNSS pulse triggers."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats


@dataclass(frozen=True)
class HostClock:
    """``offset`` is how far it lies ahead of UTC; ``jitter`` is the standard deviation of its stamps."""

    offset: float = 0
    jitter: float = 0

    def stamp(self, utc: Floats, rng: np.random.Generator) -> Floats:
        return utc + self.offset + self.jitter * rng.standard_normal(len(utc))


@dataclass(frozen=True, eq=False)
class Frames:
    """``utc`` is the truth; the rest is what a timestamps file holds."""

    utc: Floats
    host: Floats
    device: Floats
    pps: Bools


@dataclass(frozen=True)
class TriggeredCamera:
    """Its own clock gains ``drift`` a second, reads ``device_start`` at the start, and wraps at ``wrap``."""

    rate: int = 20
    pulse_period: int = 1
    drift: float = 0
    device_start: float = 1000
    wrap: float = np.inf
    dropped_share: float = 0

    def record(self, start: float, duration: float, host: HostClock, rng: np.random.Generator) -> Frames:
        slots = np.arange(round(start * self.rate), round((start + duration) * self.rate))
        slots = slots[rng.random(len(slots)) >= self.dropped_share]
        utc = slots / self.rate
        device = (self.device_start + (utc - start) * (1 + self.drift)) % self.wrap
        return Frames(utc, host.stamp(utc, rng), device.round(6), slots % (self.rate * self.pulse_period) == 0)
