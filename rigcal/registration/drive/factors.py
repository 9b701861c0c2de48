"""A factor is one kind of measurement of a sensor against the LiDAR. It is matched afresh in each round, as in ICP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Term
from rigcal.registration.drive.sensor_state import SensorState

# Residuals fade out past this many standard deviations (Cauchy).
ROBUST_SCALE = 2.0


class TimedTerm(Term, Protocol):
    @property
    def stamps(self) -> Floats:
        """When each residual was measured. Residuals close in time err together."""


@dataclass(frozen=True, eq=False)
class Matches:
    """``count`` measurements agree with the sensor's state, of ``tried``. ``error`` is their median, in ``unit``.

    ``chance`` is the share that would agree with a wrong state.
    """

    terms: Sequence[TimedTerm] = ()
    count: int = 0
    tried: int = 0
    error: float = np.nan
    unit: str = "px"
    chance: float = 0

    @property
    def share(self) -> float:
        return self.count / max(self.tried, 1)


@dataclass(frozen=True)
class Support:
    """How well some data agrees with a state, and the variance that chance gives that."""

    amount: float = 0
    variance: float = 0

    def __add__(self, other: Support) -> Support:
        return Support(self.amount + other.amount, self.variance + other.variance)

    def lead_over(self, other: Support) -> float:
        """In standard deviations."""
        return float((self.amount - other.amount) / np.sqrt(self.variance + other.variance + 1))


class Factor(Protocol):
    kind: str
    # How many corrections of the odometry its terms use. Only one factor of a fit has any.
    correction_count: int

    def match(self, sensor: SensorState, corrections: Floats, gate: float) -> Matches:
        """``gate`` is how far off the sensor may still be, as an angle in radians. It is zero in the last rounds."""


def no_corrections(count: int) -> Floats:
    return np.tile(np.eye(4), (count, 1, 1))


def match_at(factor: Factor, sensor: SensorState, gate: float = 0) -> Matches:
    return factor.match(sensor, no_corrections(factor.correction_count), gate)
