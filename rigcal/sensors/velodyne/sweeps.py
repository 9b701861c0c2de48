"""Cutting a stream of packets into turns of the sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.sensors.velodyne.packets import FULL_TURN, azimuth_and_time, microseconds_between

# A pause this long hides how often the head went round.
_LONGEST_PAUSE_US = 90_000
_LONGEST_SWEEP_US = 500_000
MAX_PACKETS = 5000
# A step back of under ten degrees is a packet out of order.
_LARGEST_ADVANCE = FULL_TURN - 1000
# The counter rounds to a microsecond; a packet further than this from the pace shows that the clock was set.
_SMALLEST_SETTING_US = 20


@dataclass(slots=True)
class PacketSweep:
    """One turn so far. Angles are hundredths of a degree, clockwise; ``setting_us`` is how far the clock was set."""

    host_time: float
    start_us: int
    start_azimuth: int
    turned: int = 0
    elapsed_us: int = 0
    packets: int = 1
    setting_us: int = 0


class SweepCutter:
    """Cuts at one azimuth: ``cut``, or else the first packet's, so that the first scan is a whole one."""

    def __init__(self, cut: int | None = None) -> None:
        self.sweep: PacketSweep | None = None
        self._cut = cut
        self._azimuth = self._time = self._advance = self._step = 0

    def add(self, packet: bytes, host_time: float) -> PacketSweep | None:
        """The new sweep, if this packet begins one."""
        azimuth, time = azimuth_and_time(packet)
        sweep = self.sweep
        if self._cut is None:
            self._cut = azimuth
        advance, step = (azimuth - self._azimuth) % FULL_TURN, microseconds_between(self._time, time)
        if sweep is not None and advance > _LARGEST_ADVANCE and -_LONGEST_PAUSE_US < step < _LONGEST_PAUSE_US // 9:
            sweep.packets += 1
            return None
        crossed = (self._azimuth - self._cut) % FULL_TURN + advance >= FULL_TURN
        if sweep is not None:
            self._note_setting(sweep, advance, step)
        self._azimuth, self._time = azimuth, time
        if sweep is None or crossed or abs(step) > _LONGEST_PAUSE_US or _is_overlong(sweep):
            self.sweep = PacketSweep(host_time, time, azimuth)
            return self.sweep
        sweep.turned += advance
        sweep.elapsed_us += step
        sweep.packets += 1
        return None

    def _note_setting(self, sweep: PacketSweep, advance: int, step: int) -> None:
        """The head turned as far as ever, so no packet is missing, and yet the time did not keep pace."""
        odd = step - self._step
        if abs(advance - self._advance) * 4 > advance:
            self._advance, self._step = advance, step
        elif abs(odd) > max(_SMALLEST_SETTING_US, abs(sweep.setting_us)):
            sweep.setting_us = odd


def _is_overlong(sweep: PacketSweep) -> bool:
    """A head that stands still never crosses the cut."""
    return sweep.elapsed_us > _LONGEST_SWEEP_US or sweep.packets >= MAX_PACKETS


def sweep_table(sweeps: Sequence[PacketSweep]) -> Floats:
    """All that ``delays_to`` needs, in little memory."""
    return np.array([(sweep.start_azimuth, sweep.turned, sweep.elapsed_us) for sweep in sweeps], dtype=float)


def delays_to(azimuth: float, table: Floats) -> Floats:
    """Seconds from each sweep's start until it points ``azimuth`` radians anticlockwise from x, or until it ends."""
    start, turned, elapsed_us = table.T
    to_go = (round(-np.degrees(azimuth) * 100) - start) % FULL_TURN
    return 1e-6 * elapsed_us * np.minimum(to_go / np.maximum(turned, 1), 1)
