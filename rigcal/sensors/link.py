"""The health of the link to a live sensor."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from rigcal.sensors.gnss import PpsState

_STEPS_KEPT = 64
_STEPS_TO_BEGIN = 8
# Steps up to this many times the lower quartile are single periods, even when over half of all packets are lost.
_SINGLE_STEP = 1.5
# The sensor's clock was set if it ran ahead of the host's by this many seconds, or back by this many periods.
_CLOCK_JUMP = 0.5
MAX_REORDERING = 16


@dataclass
class Link:
    """``received`` and ``lost`` count ``unit``s. ``backlog`` is how many seconds the latest one spent in a queue."""

    unit: str = "samples"
    received: int = 0
    pps: PpsState | None = None
    backlog: float = 0.0
    _missing: int = 0
    _last: tuple[float, float] | None = None
    _period: float = 0.0
    _steps: deque[float] = field(default_factory=lambda: deque(maxlen=_STEPS_KEPT))
    _uncounted: list[float] = field(default_factory=list)

    @property
    def lost(self) -> int:
        return max(self._missing, 0)

    def count(self, lost_before: int = 0) -> None:
        """One has arrived, from a sensor that numbers them."""
        self.received += 1
        self._missing += lost_before

    def count_by_stamp(self, stamp: float, host_time: float) -> None:
        """One has arrived, from a sensor that sends at a steady rate: a step of n periods has lost n - 1.

        A step of no period counts as minus one, so that jitter and reordering cancel.
        """
        self.received += 1
        last, self._last = self._last, (stamp, host_time)
        if last is None or stamp - last[0] > host_time - last[1] + _CLOCK_JUMP:
            return
        step = stamp - last[0]
        self._uncounted.append(step)
        if step > 0:
            self._steps.append(step)
        if len(self._steps) < _STEPS_TO_BEGIN:
            del self._uncounted[:-_STEPS_TO_BEGIN]
            return
        if len(self._steps) < _STEPS_KEPT or self.received % _STEPS_KEPT == 0:
            steps = np.array(self._steps)
            self._period = float(np.median(steps[steps < _SINGLE_STEP * np.quantile(steps, 0.25)]))
        periods = (round(step / self._period) for step in self._uncounted)
        self._missing += sum(count - 1 for count in periods if count > -MAX_REORDERING)
        self._uncounted.clear()

    def forgive(self, count: int) -> None:
        """So many that were counted as lost were never sent."""
        self._missing -= count

    def restart(self) -> None:
        """What a sensor did not send while it was away is not lost."""
        self._last, self.backlog = None, 0.0
