"""Whether a calibration still holds, frame by frame.

Monitoring, and recalibrating only on an alarm, follows Szczepanski, "Online stereo camera calibration on embedded
systems" (Universite Clermont Auvergne, 2019).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.essential import Consensus
from rigcal.registration.stereo.pair import Pair

HealthState = Literal["ok", "undecided", "decalibrated", "recovering"]
WINDOW = 5
MAX_ERROR_PX = 1.0
MIN_INLIER_RATIO = 0.5
_INLIER_PX = 2.0
_REFERENCE_FRAMES = 30
_JUMP_FRAMES = 3
# Turns that raise the alarm: the two that tilt the epipolar curves, then the one that slides along them.
_SINCE_CALIBRATED = np.radians([0.15, 1.5])
_SINCE_HEALTHY = np.radians([0.08, 0.3])
_SIGMAS = 5


@dataclass(frozen=True, eq=False)
class Reading:
    """The median epipolar ``error`` under the calibration, and the ``noise`` after the best ``turn``, in pixels."""

    error: float
    inlier_ratio: float
    noise: float
    turn: Floats
    turn_sigmas: Floats

    @classmethod
    def of(cls, rays: RayPairs, consensus: Consensus) -> Reading:
        """Only matches that agree among themselves count, so that false ones cannot raise the alarm."""
        error, inlier_ratio = epipolar_figures(rays.select(consensus.agreeing))
        return cls(error, inlier_ratio, consensus.noise, consensus.turn, np.sqrt(np.diag(consensus.covariance)))

    @classmethod
    def median(cls, readings: Sequence[Reading]) -> Reading:
        medians: dict[str, Any] = {
            name: np.median([getattr(reading, name) for reading in readings], axis=0) for name in vars(readings[0])
        }
        return cls(**medians)


def epipolar_figures(rays: RayPairs) -> tuple[float, float]:
    """The median error, and the share of matches that lie near their curves and this side of infinity."""
    errors, tolerance = np.abs(rays.errors()), _INLIER_PX * rays.pair.pixel
    inliers = (errors < tolerance) & (rays.disparities(rays.inverse_ranges()) > -tolerance)
    return float(np.median(errors)), float(inliers.mean())


def within_bounds(pair: Pair, error: float, inlier_ratio: float) -> bool:
    return error <= MAX_ERROR_PX * pair.pixel and inlier_ratio >= MIN_INLIER_RATIO


class HealthMonitor:
    """Judges the median of the last few readings against absolute bounds, and against the first healthy ones."""

    def __init__(self, pair: Pair, recovering: bool = False) -> None:
        self.alarmed = False
        self._pair, self._probation = pair, WINDOW if recovering else 0
        self._window: deque[Reading] = deque(maxlen=WINDOW)
        self._healthy: list[Reading] = []
        self._steady: list[Reading] = []

    def judge(self, reading: Reading) -> HealthState:
        self._window.append(reading)
        self.alarmed = self._is_bad(Reading.median(self._window))
        if self.alarmed:
            self._probation = WINDOW
            return "decalibrated"
        if len(self._healthy) < _REFERENCE_FRAMES and not self._is_bad(reading):
            self._healthy.append(reading)
        if self._probation:
            self._probation -= 1
            return "recovering"
        return "ok"

    def has_jumped(self) -> bool:
        """Whether the last two readings show another geometry than those before. Ask once after each ``judge``."""
        if len(self._steady) >= _JUMP_FRAMES:
            before = Reading.median(self._steady)
            latest = list(self._window)[-2:]
            if all(
                self._turned(now, before.turn, _SINCE_HEALTHY * (1, 1.5)) or _blurred(now, before) for now in latest
            ):
                self._steady = latest
                return True
        if len(self._steady) < _REFERENCE_FRAMES:
            self._steady.append(self._window[-1])
        return False

    def _is_bad(self, now: Reading) -> bool:
        pixel = self._pair.pixel
        if not within_bounds(self._pair, now.error, now.inlier_ratio):
            return True
        if now.error > max(0.3 * pixel, 1.5 * now.noise) and self._turned(now, np.zeros(3), _SINCE_CALIBRATED):
            return True
        if len(self._healthy) < _JUMP_FRAMES:
            return False
        healthy = Reading.median(self._healthy)
        # Rain and dusk raise the error too, so a small rise counts only with a second sign.
        second_sign = self._turned(now, healthy.turn, _SINCE_HEALTHY) or now.inlier_ratio < healthy.inlier_ratio - 0.3
        return now.error > (1.3 * healthy.error if second_sign else 3 * healthy.error + 0.4 * pixel)

    def _turned(self, now: Reading, since: Floats, limits: Floats) -> bool:
        by_axis = np.where(np.arange(3) == self._pair.weak_axis, limits[1], limits[0])
        return bool((np.abs(now.turn - since) > np.maximum(by_axis, _SIGMAS * now.turn_sigmas)).any())


def _blurred(now: Reading, before: Reading) -> bool:
    """A changed lens shows as errors that no turn takes out."""
    return max(now.noise, before.noise) > 3 * min(now.noise, before.noise) + 0.4
