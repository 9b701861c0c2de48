"""A cue is one kind of measurement of a mount. It is matched afresh in each round, as in ICP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import State, Term
from rigcal.registration.drive.path import Mount

# Residuals fade out past this many standard deviations (Cauchy).
ROBUST_SCALE = 2.0
_SIGMA_FROM_MEDIAN = 1.4826


class TimedTerm(Term, Protocol):
    @property
    def stamps(self) -> Floats:
        """When each residual was measured. Residuals close in time err together."""


@dataclass(frozen=True, eq=False)
class Matched:
    """``count`` measurements agree with the mount, of ``tried``. ``error`` is their median miss, in ``unit``."""

    terms: Sequence[TimedTerm] = ()
    count: int = 0
    tried: int = 0
    error: float = np.nan
    unit: str = "px"

    @property
    def share(self) -> float:
        return self.count / max(self.tried, 1)


class Cue(Protocol):
    name: str
    # How many local poses its terms use. Only one cue of a fit has any.
    views: int

    def match(self, state: State, slack: float) -> Matched:
        """``slack`` is how far off the mount may still be, as an angle in radians. It is zero in the last rounds."""


def robust_sigma(residuals: Floats) -> float:
    return _SIGMA_FROM_MEDIAN * float(np.median(np.abs(residuals))) if residuals.size else 0.0


def match_at(cue: Cue, mount: Mount, slack: float = 0) -> Matched:
    return cue.match(mount.state(cue.views), slack)
