"""Bringing a camera near enough for the final fit, and telling a true alignment from a chance one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.registration.drive.camera_factors import camera_factors, patch_factors
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import match_at
from rigcal.registration.drive.fitting import Alignment, SensorPrior, fit_sensor
from rigcal.registration.drive.hand_eye import camera_motions, search_poses
from rigcal.registration.drive.patch_factor import PatchFactor
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.rotation_search import search_rotations
from rigcal.registration.drive.sensor_state import READOUT_STEP, TIME_STEP, TRANSLATION_STEP, SensorState
from rigcal.registration.drive.track_factor import TrackFactor, median_correction

MIN_PAIRS = 3
# The gate of each round: while only the rotation moves, while all does, and after a search.
_TURNING = np.radians([3, 2, 1.5])
_CLOSING = np.radians([1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05])
_AFTER_SEARCH = np.radians([0.4, 0, 0])
_SHIFTING = np.radians([1, 1, 0.7, 0.7, 0.5, 0.5, 0.35, 0, 0])
# The final rounds end once one of them moves the camera by less than this angle and distance.
MAX_FINAL_ROUNDS = 6
_SETTLED = (np.radians(0.03), 0.02)
_SEARCH_PEAKS = 3
MAX_SEARCH_VIEWS = 10
# They also end if no more than this share of the matches agrees, which is what chance gives.
_HOPELESS = 0.35
# The camera moves as the LiDAR does if these shares of the tracks lie on their epipolar lines and on the map, and the
# odometry needs no more than this correction, in radians.
MIN_EPIPOLAR_SHARE = 0.4
MIN_SURFACE_SHARE = 0.35
MAX_CORRECTION = np.radians(0.25)
# Patches must agree this many times more often than under a rotation that is wrong by the angle below, and the excess
# must be this many standard deviations of a count.
MIN_CONTRAST = 1.4
MIN_EXCESS = 4.0
# With more chance matches than this, the sensors share enough of a view that a true alignment would show in it.
MIN_DECOYS = 60
# With snapshots and no guess, a camera is sought upright, looking along each of the LiDAR's level axes.
_HEADINGS = np.radians([0, 180, 90, -90])
_DECOY = Transform.from_rotation_vector(np.radians([1.1, 1.1, 0.5]))


def align_camera(seen: CameraObservations, prior: SensorPrior, has_start: bool) -> Alignment | None:
    """The first start that leads to a true alignment, or else the best. None if there is nothing to start from."""
    tried = []
    for wide_prior, near in _starts(seen, prior, has_start):
        tried.append(_aligned(seen, replace(wide_prior, frees_lens=True), near))
        if tried[-1].doubt is None:
            return tried[-1]
    return max(tried, key=lambda alignment: alignment.score, default=None)


def _starts(seen: CameraObservations, prior: SensorPrior, has_start: bool) -> Iterator[tuple[SensorPrior, SensorState]]:
    """Priors, each with a state within some tenths of a degree of a minimum."""
    if len(seen.pairs) < MIN_PAIRS:
        level = [Transform.from_rpy((0, 0, heading)) @ BODY_FROM_OPTICAL for heading in _HEADINGS]
        priors = [prior] if has_start else [prior.about(replace(prior.mean, pose=pose)) for pose in level]
        for one in priors if seen.views else ():
            yield from _searched(seen, one, _SEARCH_PEAKS if has_start else 1)
        return
    tracks = TrackFactor(seen)
    if has_start:
        yield prior, _closed_in(tracks, prior)[1]
    starts = [replace(prior.mean, pose=pose) for pose in search_poses(camera_motions(seen))]
    if closed := [_closed_in(tracks, replace(prior, mean=start)) for start in starts]:
        near = max(closed, key=lambda scored: scored[0])[1]
        yield prior.about(near), near


def _closed_in(tracks: TrackFactor, prior: SensorPrior) -> tuple[float, SensorState]:
    fit = fit_sensor([tracks], prior.mean, prior.holding(TRANSLATION_STEP, READOUT_STEP), _TURNING)
    fit = fit_sensor([tracks], fit, prior.holding(READOUT_STEP), _CLOSING)
    return tracks.surface_share * tracks.epipolar_share, fit.sensor


def _searched(seen: CameraObservations, prior: SensorPrior, peaks: int) -> Iterator[tuple[SensorPrior, SensorState]]:
    matchers = [ViewMatcher(seen, view, prior.mean) for view in seen.with_few_views(MAX_SEARCH_VIEWS).views]
    factors = patch_factors(seen, matchers)
    turning = prior.holding(TRANSLATION_STEP, TIME_STEP, READOUT_STEP)
    for peak in search_rotations(seen, matchers, prior.mean, peaks):
        # The peak's rotation makes up for a wrong translation, which only a coarse match can pull in.
        fits = [fit_sensor(factors, peak, turning, _AFTER_SEARCH), fit_sensor(factors, peak, prior, _SHIFTING)]
        yield prior, max(fits, key=lambda fit: fit.agreeing).sensor


def _aligned(seen: CameraObservations, prior: SensorPrior, near: SensorState) -> Alignment:
    factors = camera_factors(seen, near)
    fit = fit_sensor(factors, near, prior, [0])
    for _ in range(MAX_FINAL_ROUNDS):
        earlier, fit = fit.sensor, fit_sensor(factors, fit, prior, [0], settle=True)
        if fit.agreeing < _HOPELESS * fit.tried or np.less(earlier.pose.difference(fit.sensor.pose), _SETTLED).all():
            break
    patches = [factor for factor in factors if isinstance(factor, PatchFactor)]
    agreeing = sum(fit.matches[factor.kind].count for factor in patches)
    decoy = replace(fit.sensor, pose=fit.sensor.pose @ _DECOY)
    by_chance = sum(match_at(factor, decoy).count for factor in patches)
    excess = (agreeing - by_chance) / np.sqrt(agreeing + by_chance + 1)
    locked = agreeing > MIN_CONTRAST * by_chance and excess > MIN_EXCESS
    tracks = factors[0]
    if locked:
        doubt = None
    elif not isinstance(tracks, TrackFactor) or len(seen.pairs) < MIN_PAIRS:
        doubt = "the edges and the reflectance in the scans match its images no better than chance"
    elif tracks.epipolar_share < MIN_EPIPOLAR_SHARE or median_correction(fit.corrections) > MAX_CORRECTION:
        doubt = "its images do not move as the LiDAR does"
    elif tracks.surface_share < MIN_SURFACE_SHARE or by_chance > MIN_DECOYS:
        doubt = "what it saw does not lie on the surfaces that the LiDAR measured"
    else:
        doubt = None
    return Alignment(fit, prior, doubt, excess)
