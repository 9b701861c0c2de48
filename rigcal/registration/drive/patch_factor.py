"""Depth edges against image edges, and reflectance against grey levels, as matches between a point and a pixel.

Each patch's scores over its shifts become a measurement along the directions in which they have one clear peak. A kerb
gives one direction, a number plate two, and a hedge none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints, cross, dot
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import ROBUST_SCALE, Matches, Support
from rigcal.registration.drive.patch_scores import PatchScores, ViewMatcher
from rigcal.registration.drive.scan_errors import SCAN_ERRORS, by_scan_errors
from rigcal.registration.drive.sensor_state import Instants, SensorState
from rigcal.registration.problem.unknowns import glass_jacobian, lens_jacobian

# Shifts are tried this many pixels each way. A larger gate shrinks the image instead.
RADIUS = 7
SHIFTS = np.stack(np.meshgrid(*[np.arange(-RADIUS, RADIUS + 1.0)] * 2), axis=-1).reshape(-1, 2)
# A direction counts if the scores narrow it to this standard deviation, in pixels.
MAX_PEAK_WIDTH = 1.6
# What no patch is better than: the beam's width and the lasers' own calibration. Radians.
_PATCH_NOISE = np.radians(0.08)
# A match agrees with the sensor within this share of the radius. Chance alone puts about that share there.
AGREEMENT = 0.25
# A view is matched again once its points have moved by this many of the shifts, on average.
_REMATCH_STEPS = 1.0

Scorer = Callable[[ViewMatcher, SensorState, float, int], PatchScores | None]
SCORERS: dict[str, Scorer] = {"edges": ViewMatcher.edge_scores, "reflectance": ViewMatcher.reflectance_scores}


@dataclass(frozen=True, eq=False)
class PatchTerm:
    """r = w . (project(camera_from_world X) - u), where w is a direction in the image over the match's noise."""

    sensor: SensorState
    instants: Instants
    frames: Ints
    anchors: Floats
    pixels: Floats
    rows: Floats
    directions: Floats
    robust_scale: float | None = ROBUST_SCALE

    @property
    def stamps(self) -> Floats:
        return self.instants.stamps[self.frames]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        sensor = self.sensor.at(state)
        poses = self.instants.posed(sensor)
        arms = self.anchors - poses.origins(self.frames, self.rows)
        points = poses.to_sensor(arms, self.frames, self.rows)
        projected = sensor.optics.linearize(points, parameters=False)
        residuals = dot(self.directions, projected.pixels - self.pixels)[:, None]
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=self.robust_scale)
        by_point = poses.to_world(np.einsum("nd,ndi->ni", self.directions, projected.d_points), self.frames, self.rows)
        d_global = sensor.by_key(poses.jacobian(cross(by_point, arms), -by_point, self.frames, self.rows))
        if sensor.lens_key in state.vectors:
            d_global[sensor.lens_key] = self.directions[:, None] @ lens_jacobian(sensor.optics, points)
        if sensor.glass_key in state.vectors:
            d_global[sensor.glass_key] = glass_jacobian(sensor.optics, points, self.directions)[:, None]
        if SCAN_ERRORS in state.vectors:
            from_lidar, up = arms + poses.lever_arms[self.frames], poses.world_from_lidar[self.frames, :, 2]
            d_global[SCAN_ERRORS] = by_scan_errors(by_point, from_lidar, up)[:, None]
        return ResidualBlock(residuals, d_global, robust_scale=self.robust_scale)


@dataclass(frozen=True, eq=False)
class _ViewMatches:
    """A view's points in the world, the ``pixels`` where they were found, and where they had been expected.

    Each is known along one of its ``axes``, to its ``widths``. Those are in steps of ``pixel_size``.
    """

    anchors: Floats
    pixels: Floats
    expected: Floats
    axes: Floats
    widths: Floats
    pixel_size: float

    def errors(self, expected: Floats) -> Floats:
        return np.abs(dot(self.pixels - expected, self.axes)) / self.pixel_size


class PatchFactor:
    correction_count = 0

    def __init__(self, kind: str, seen: CameraObservations, matchers: Sequence[ViewMatcher]) -> None:
        self.kind, self._seen, self._matchers = kind, seen, matchers
        views = [matcher.view for matcher in matchers]
        self._instants = Instants([view.submap.path for view in views], [view.stamp for view in views])
        self._latest: dict[tuple[int, float], _ViewMatches | None] = {}

    def match(self, sensor: SensorState, corrections: Floats, gate: float) -> Matches:
        zoom = zoom_for(gate, self._seen.focal)
        by_view = {
            frame: found for frame in range(len(self._matchers)) if (found := self._in_view(frame, sensor, zoom))
        }
        if not by_view:
            return Matches()
        views = [matches for matches, _ in by_view.values()]
        frames = np.repeat(list(by_view), [len(matches.anchors) for matches in views])
        errors = np.concatenate([errors for _, errors in by_view.values()])
        anchors, pixels, axes, widths = (
            np.concatenate([getattr(matches, name) for matches in views])
            for name in ("anchors", "pixels", "axes", "widths")
        )
        pixel_size = views[0].pixel_size
        sigmas = np.hypot(pixel_size * widths, sensor.optics.fx * max(_PATCH_NOISE, gate / 2))
        rows = self._seen.rows(pixels)
        term = PatchTerm(sensor, self._instants, frames, anchors, pixels, rows, axes / sigmas[:, None])
        agreeing = int(np.sum(errors < AGREEMENT * RADIUS))
        return Matches([term], agreeing, len(errors), pixel_size * float(np.median(errors)), chance=AGREEMENT)

    def support_in(self, frame: int, sensor: SensorState) -> Support:
        """How many of the view's matches agree. A count is its own variance."""
        found = self._in_view(frame, sensor, 1.0, remember=False)
        count = int(np.sum(found[1] < AGREEMENT * RADIUS)) if found else 0
        return Support(count, count)

    def _in_view(
        self, frame: int, sensor: SensorState, zoom: float, remember: bool = True
    ) -> tuple[_ViewMatches, Floats] | None:
        """The matches and their errors. Scoring is slow, so they are kept until the sensor has moved them a step."""
        matcher = self._matchers[frame]
        if latest := self._latest.get((frame, zoom)):
            expected = sensor.optics.project_unchecked(matcher.in_camera(latest.anchors, sensor))
            if np.linalg.norm(expected - latest.expected, axis=1).mean() < _REMATCH_STEPS * latest.pixel_size:
                return latest, latest.errors(expected)
        matches = None
        if scored := SCORERS[self.kind](matcher, sensor, zoom, RADIUS):
            patches, shifts, axes, widths = _peaks(scored.scores)
            anchors, pixels = scored.anchors[patches], scored.pixels[patches] + scored.pixel_size * shifts
            expected = sensor.optics.project_unchecked(matcher.in_camera(anchors, sensor))
            matches = _ViewMatches(anchors, pixels, expected, axes, widths, scored.pixel_size) if len(patches) else None
        if remember:
            self._latest[frame, zoom] = matches
        return (matches, matches.errors(matches.expected)) if matches else None


def zoom_for(gate: float, focal: float) -> float:
    """By how much to shrink an image, so that the shifts reach twice the gate."""
    return min(1.0, RADIUS / max(2 * gate * focal, 1))


def _peaks(scores: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """For each clear direction of each patch: the patch, its mean shift, the direction, and the peak's width."""
    flat = scores.reshape(len(scores), -1)
    chances = np.exp(flat - flat.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    means = chances @ SHIFTS
    moments = (chances @ (SHIFTS[:, :, None] * SHIFTS[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
    variances, axes = np.linalg.eigh(moments - means[:, :, None] * means[:, None])
    # A peak on the rim may be the slope of one outside.
    inside = np.abs(np.einsum("pi,pik->pk", means, axes)) < RADIUS - 1.5
    patches, which = np.nonzero((variances < MAX_PEAK_WIDTH**2) & inside)
    return patches, means[patches], axes[patches, :, which], np.sqrt(np.abs(variances[patches, which]))
