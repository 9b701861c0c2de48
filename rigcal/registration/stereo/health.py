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
# Rotations that raise the alarm: the two that tilt the epipolar curves, then the one that slides along them.
_SINCE_CALIBRATED = np.radians([0.15, 1.5])
_SINCE_HEALTHY = np.radians([0.08, 0.3])
_SIGMAS = 5
# One frame's yaw is noisier than the median's.
_JUMP = _SINCE_HEALTHY * (1, 1.5)
# An error that a rotation explains counts from this size, and from so many times the noise.
MIN_ERROR_PX = 0.3
_ABOVE_NOISE = 1.5
# Against the healthy frames: a fall of the inlier ratio that is a second sign, and the rise of the error with one.
_FEWER_INLIERS = 0.3
_SMALL_RISE = 1.3
# A rise that speaks for itself: so many times, and so many pixels more.
_LARGE_RISE = 3
_LARGE_RISE_PX = 0.4


@dataclass(frozen=True, eq=False)
class Reading:
    """The median epipolar ``error`` under the calibration, and the ``noise`` after the best ``angles``, in pixels."""

    error: float
    inlier_ratio: float
    noise: float
    angles: Floats
    angle_sigmas: Floats

    @classmethod
    def of(cls, rays: RayPairs, consensus: Consensus) -> Reading:
        """Only matches that agree among themselves count, so that false ones cannot raise the alarm."""
        error, inlier_ratio = epipolar_figures(rays.select(consensus.agreeing))
        return cls(error, inlier_ratio, consensus.noise, consensus.angles, np.sqrt(np.diag(consensus.covariance)))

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
            if all(self._has_rotated(now, before.angles, _JUMP) or _blurred(now, before) for now in latest):
                self._steady = latest
                return True
        if len(self._steady) < _REFERENCE_FRAMES:
            self._steady.append(self._window[-1])
        return False

    def _is_bad(self, now: Reading) -> bool:
        pixel = self._pair.pixel
        if not within_bounds(self._pair, now.error, now.inlier_ratio):
            return True
        stands_out = now.error > max(MIN_ERROR_PX * pixel, _ABOVE_NOISE * now.noise)
        if stands_out and self._has_rotated(now, np.zeros(3), _SINCE_CALIBRATED):
            return True
        if len(self._healthy) < _JUMP_FRAMES:
            return False
        healthy = Reading.median(self._healthy)
        # Rain and dusk raise the error too, so a small rise counts only with a second sign.
        has_fewer_inliers = now.inlier_ratio < healthy.inlier_ratio - _FEWER_INLIERS
        if has_fewer_inliers or self._has_rotated(now, healthy.angles, _SINCE_HEALTHY):
            return now.error > _SMALL_RISE * healthy.error
        return now.error > _LARGE_RISE * healthy.error + _LARGE_RISE_PX * pixel

    def _has_rotated(self, now: Reading, since: Floats, limits: Floats) -> bool:
        by_axis = np.where(np.arange(3) == self._pair.weak_axis, limits[1], limits[0])
        return bool((np.abs(now.angles - since) > np.maximum(by_axis, _SIGMAS * now.angle_sigmas)).any())


def _blurred(now: Reading, before: Reading) -> bool:
    """A changed lens shows as errors that no turn takes out."""
    return max(now.noise, before.noise) > _LARGE_RISE * min(now.noise, before.noise) + _LARGE_RISE_PX
