"""The patches of a sparse LiDAR. None of them has a clear peak, but their sum over many places has one.

So the summed score is maximised by Fisher's scoring. Each patch gives its score's gradient g at the present shift, and
has the curvature w C, where w is the variance of its scores and C is pooled over all patches of all places. It then
acts as a match at the shift (w C)^-1 g. One such match is mostly noise, which the jackknife over places measures.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from rigcal.arrays import Floats
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import Matches, Support
from rigcal.registration.drive.patch_factor import RADIUS, SCORERS, SHIFTS, PatchTerm, zoom_for
from rigcal.registration.drive.patch_scores import PatchScores, ViewMatcher
from rigcal.registration.drive.sensor_state import Instants, SensorState

# Such a LiDAR's points lie 0.2 deg apart along a line, so a finer pixel than this would only show the noise.
_PIXEL_ANGLE = np.radians(0.11)
# In those pixels: the Gaussian that the scores are smoothed by, and how far the points move before scoring anew.
_SMOOTHING = 1.2
_RESCORE_STEPS = 1.5
# A round peak of the height h curves by h / width^2. No direction is taken to curve by less than this share of that.
_PEAK_WIDTH = 2.0
MIN_CURVATURE_SHARE = 0.15


class PooledFactor:
    correction_count = 0

    def __init__(self, kind: str, seen: CameraObservations, matchers: Sequence[ViewMatcher]) -> None:
        self.kind, self._seen, self._matchers = kind, seen, matchers
        views = [matcher.view for matcher in matchers]
        self._instants = Instants([view.submap.path for view in views], [view.stamp for view in views])
        self._finest_zoom = min(1.0, 1 / (_PIXEL_ANGLE * seen.focal))
        self._latest: dict[tuple[int, float], PatchScores | None] = {}

    def match(self, sensor: SensorState, corrections: Floats, gate: float) -> Matches:
        zoom = min(self._finest_zoom, zoom_for(gate, self._seen.focal))
        by_view = {frame: found for frame in range(len(self._matchers)) if (found := self._scored(frame, sensor, zoom))}
        if not by_view:
            return Matches()
        views = [patches for patches, _ in by_view.values()]
        offsets = np.concatenate([offsets for _, offsets in by_view.values()])
        scores = np.concatenate([patches.scores for patches in views])
        weights = scores.var(axis=(1, 2)) + np.finfo(np.float32).eps
        heights, gradients, hessian = _smoothed(scores, offsets)

        round_peak = max(heights.sum(), np.sqrt(weights.sum())) / _PEAK_WIDTH**2
        curvatures, axes = np.linalg.eigh(-hessian)
        # Away from the peak its curvature vanishes, and the steps would not be bounded.
        curvatures = np.maximum(curvatures, round_peak * (1 if gate else MIN_CURVATURE_SHARE))
        information = np.outer(weights / weights.sum(), curvatures)
        shifts = offsets + (gradients @ axes / information) @ axes.T

        pixel_size = views[0].pixel_size
        frames = np.repeat(list(by_view), [len(patches.anchors) for patches in views])
        anchors, landed = (np.concatenate([getattr(one, name) for one in views]) for name in ("anchors", "pixels"))
        pixels, rows = landed + pixel_size * shifts, self._seen.rows(landed)
        terms = [
            PatchTerm(sensor, self._instants, frames, anchors, pixels, rows, np.outer(root, axis) / pixel_size, None)
            for root, axis in zip(np.sqrt(information.T), axes.T, strict=True)
        ]
        pooled_shift = gradients.sum(axis=0) @ axes / curvatures
        error = pixel_size * float(np.linalg.norm(pooled_shift))
        return Matches(terms, int(np.sum(heights > 0)), len(heights), error, chance=1 / 2)

    def support_in(self, frame: int, sensor: SensorState) -> Support:
        """The view's summed score over its mean at other shifts, and the variance that it has at those."""
        patches = SCORERS[self.kind](self._matchers[frame], sensor, self._finest_zoom, RADIUS)
        if patches is None:
            return Support()
        smoothed = ndimage.gaussian_filter(patches.scores, _SMOOTHING, axes=(1, 2))
        heights = smoothed[:, RADIUS, RADIUS] - smoothed.mean(axis=(1, 2))
        return Support(float(heights.sum()), float(smoothed.var(axis=(1, 2)).sum()))

    def _scored(self, frame: int, sensor: SensorState, zoom: float) -> tuple[PatchScores, Floats] | None:
        """The view's patches, and by how many shifts the sensor has moved each since it was scored."""
        matcher = self._matchers[frame]

        def offsets_of(patches: PatchScores) -> Floats:
            expected = sensor.optics.project_unchecked(matcher.in_camera(patches.anchors, sensor))
            return (expected - patches.pixels) / patches.pixel_size

        patches = self._latest.get((frame, zoom))
        if patches is None or np.linalg.norm(offsets_of(patches), axis=1).mean() > _RESCORE_STEPS:
            patches = self._latest[frame, zoom] = SCORERS[self.kind](matcher, sensor, zoom, RADIUS)
        return (patches, offsets_of(patches)) if patches else None


def _smoothed(scores: Floats, offsets: Floats) -> tuple[Floats, Floats, Floats]:
    """Each patch's smoothed score over its mean, and its gradient, at its offset; and the sum of their Hessians."""
    centred = (scores - scores.mean(axis=(1, 2), keepdims=True)).reshape(len(scores), -1)
    apart = (SHIFTS - offsets[:, None]) / _SMOOTHING
    weighted = centred * np.exp(-np.einsum("psi,psi->ps", apart, apart) / 2) / (2 * np.pi * _SMOOTHING**2)
    heights = weighted.sum(axis=1)
    moments = weighted[..., None] * apart
    hessian = moments.reshape(-1, 2).T @ apart.reshape(-1, 2) - heights.sum() * np.eye(2)
    return heights, moments.sum(axis=1) / _SMOOTHING, hessian / _SMOOTHING**2
