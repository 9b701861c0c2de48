"""Bringing a camera near enough for the final fit, and telling a true alignment from a chance one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.models.optics.glass_modes import MODE_COUNT, glass_modes
from rigcal.registration.drive.camera_factors import camera_factors, patch_factors
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.fitting import Alignment, Fit, SensorPrior, fit_sensor
from rigcal.registration.drive.hand_eye import MIN_PAIRS, camera_motions, search_poses
from rigcal.registration.drive.mirrored import mirrored
from rigcal.registration.drive.patch_factor import PatchFactor
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.pooled_factor import PooledFactor
from rigcal.registration.drive.rivals import best_rival
from rigcal.registration.drive.rotation_search import search_rotations
from rigcal.registration.drive.sensor_state import READOUT_STEP, TIME_STEP, TRANSLATION_STEP, SensorState
from rigcal.registration.drive.track_factor import TrackFactor, median_correction
from rigcal.registration.drive.wide_search import search_all_round
from rigcal.registration.problem.unknowns import rays_over_image, with_glass

# The gate of each round: while only the rotation moves, while all does, and after a search.
_TURNING = np.radians([3, 2, 1.5])
_CLOSING = np.radians([1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05])
_AFTER_SEARCH = np.radians([0.4, 0, 0])
_SHIFTING = np.radians([1, 1, 0.7, 0.7, 0.5, 0.5, 0.35, 0, 0])
_FREEING_LENS = np.radians([0.2, 0.1])
_FREEING_FOCAL = np.radians([0.6, 0.6, 0.35, 0.35, 0])
_FREEING_GLASS = np.radians([0.4, 0.25, 0, 0])
# The final rounds end once one of them moves the camera by less than this angle and distance.
MAX_FINAL_ROUNDS = 6
_SETTLED = (np.radians(0.03), 0.02)
# They also end if no more than this share of the matches agrees, which is what chance gives.
_HOPELESS = 0.35
_SEARCH_PEAKS = 3
MAX_SEARCH_VIEWS = 12
_DENSE_SEARCH_VIEWS = 6
# With more pairs of frames than this, what their tracks did not find is not there to be found.
MAX_PAIRS_TO_SEARCH = 4
# The camera moves as the LiDAR does if these shares of the tracks lie on their epipolar lines and on the map, and the
# odometry needs no more than this correction, in radians.
MIN_EPIPOLAR_SHARE = 0.4
MIN_SURFACE_SHARE = 0.35
MAX_CORRECTION = np.radians(0.25)
# With more chance matches than this, the sensors share enough of a view that a true alignment would show in it.
MIN_DECOYS = 30
# Rivals are compared on at most this many views. With at least the second number, the search leaves those out.
MAX_TRIAL_VIEWS = 12
MIN_VIEWS_TO_SPARE = 8
# With no shared view, the winner's share of tracks on their lines and on the map must be this many times a rival's.
MIN_TRACK_CONTRAST = 1.2
_DISTINCT = np.radians(3)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A state within some tenths of a degree of a minimum, and how well the data that found it agrees with it."""

    sensor: SensorState
    score: float


def align_camera(seen: CameraObservations, prior: SensorPrior, start: SensorState | None) -> Alignment | None:
    """From the start if that leads to a true alignment, else from a search. None if there is nothing to start from."""
    tried = []
    for proposals in _proposals(seen, prior, start):
        if proposals:
            tried.append(_aligned(seen, prior, proposals))
            if tried[-1].doubt is None:
                return tried[-1]
    return max(tried, key=lambda alignment: alignment.score, default=None)


def fits_mirrored(seen: CameraObservations, prior: SensorPrior) -> bool:
    """Only the first proposals are tried, as the calibration has failed already. Tracks on a road fit either way."""
    flipped = mirrored(seen)
    prior = replace(prior, mean=replace(prior.mean, camera=flipped.camera))
    proposals = next(_proposals(flipped, prior, start=None), [])
    rival = _aligned(flipped, prior, proposals).rival if proposals else None
    return bool(rival and rival.is_beaten)


def _proposals(seen: CameraObservations, prior: SensorPrior, start: SensorState | None) -> Iterator[list[Proposal]]:
    """Sets of rivals, the quickest to find first."""
    if len(seen.pairs) >= MIN_PAIRS:
        tracks = TrackFactor(seen)
        if start:
            yield [closed_in(tracks, replace(prior, mean=start))]
        poses = search_poses(camera_motions(seen))
        yield [closed_in(tracks, replace(prior, mean=replace(prior.mean, pose=pose))) for pose in poses]
    if not seen.views or len(seen.pairs) > MAX_PAIRS_TO_SEARCH:
        return
    spared = _trial_views(seen) if len(seen.views) >= MIN_VIEWS_TO_SPARE else []
    searched = replace(seen, views=[view for at, view in enumerate(seen.views) if at not in spared])
    searched = searched.with_few_views(MAX_SEARCH_VIEWS if seen.is_sparse else _DENSE_SEARCH_VIEWS)
    if start:
        yield _searched(searched, prior, [start])
    for starts in search_all_round(seen.with_few_views(MAX_SEARCH_VIEWS), prior.mean):
        yield _searched(searched, prior, starts)


def _trial_views(seen: CameraObservations) -> list[int]:
    count = len(seen.views)
    if count < MIN_VIEWS_TO_SPARE:
        return list(range(count))
    return np.linspace(1, count - 1, min(count // 2, MAX_TRIAL_VIEWS)).round().astype(int).tolist()


def closed_in(tracks: TrackFactor, prior: SensorPrior) -> Proposal:
    turning = replace(prior.holding(TRANSLATION_STEP, READOUT_STEP), frees_lens=False)
    fit = fit_sensor([tracks], prior.mean, turning, _TURNING)
    fit = fit_sensor([tracks], fit, prior.holding(READOUT_STEP), _CLOSING)
    return Proposal(fit.sensor, tracks.surface_share * tracks.epipolar_share)


def _searched(seen: CameraObservations, prior: SensorPrior, starts: Sequence[SensorState]) -> list[Proposal]:
    proposals = []
    for start in starts:
        matchers = [ViewMatcher(seen, view, start) for view in seen.views]
        factors, about_start = patch_factors(seen, matchers), prior.about(start)
        turning = about_start.holding(TRANSLATION_STEP, TIME_STEP, READOUT_STEP)
        for peak in search_rotations(seen, matchers, start, max(_SEARCH_PEAKS // len(starts), 1)):
            # The peak's rotation makes up for a wrong translation, which only a coarse match can pull in.
            # The lens stays, as at such gates a free one bends itself to whatever the rim happens to match.
            shifting = about_start.holding(READOUT_STEP)
            fits = [fit_sensor(factors, peak, turning, _AFTER_SEARCH), fit_sensor(factors, peak, shifting, _SHIFTING)]
            best = max(fits, key=lambda fit: fit.beyond_chance)
            proposals.append(Proposal(best.sensor, best.beyond_chance))
    return proposals


def _aligned(seen: CameraObservations, prior: SensorPrior, proposals: Sequence[Proposal]) -> Alignment:
    start, *others = sorted(proposals, key=lambda proposal: -proposal.score)
    prior = replace(prior.about(start.sensor), frees_lens=True)
    factors = camera_factors(seen, start.sensor)
    patches = [factor for factor in factors if isinstance(factor, PatchFactor | PooledFactor)]
    tracks = next((factor for factor in factors if isinstance(factor, TrackFactor)), None)
    if tracks:
        near = fit_sensor([tracks], start.sensor, prior, _FREEING_LENS)
    else:
        scaling = replace(prior, lens=replace(prior.lens, holds_distortion=True))
        near = fit_sensor(patches, start.sensor, scaling, _FREEING_FOCAL)
    fit = fit_sensor(factors, near, prior, [0])
    if prior.lens.glass == "fitted":
        prior = replace(prior, mean=replace(prior.mean, glass=np.zeros(MODE_COUNT)), frees_lens=prior.lens.fits_lens)
        fit = fit_sensor(factors, replace(fit, sensor=_with_bend_in_glass(fit.sensor, prior)), prior, _FREEING_GLASS)
    for _ in range(MAX_FINAL_ROUNDS):
        earlier, fit = fit.sensor, fit_sensor(factors, fit, prior, [0], settle=True)
        if fit.agreeing < _HOPELESS * fit.tried or np.less(earlier.pose.difference(fit.sensor.pose), _SETTLED).all():
            break
    rival = best_rival(patches, fit.sensor, [other.sensor for other in others], _trial_views(seen))
    if rival.is_beaten:
        doubt = None
    elif tracks is None or len(seen.pairs) < MIN_PAIRS:
        doubt = "the edges and the reflectance in the scans match its images no better than chance"
    else:
        patches_would_tell = not seen.is_sparse and rival.total.amount > MIN_DECOYS
        doubt = _doubt_of_tracks(tracks, fit, patches_would_tell) or _rival_of_tracks(start, others)
    return Alignment(fit, prior, seen.place_count, doubt, rival.lead, rival)


def _with_bend_in_glass(sensor: SensorState, prior: SensorPrior) -> SensorState:
    """A lens that is to be held was freed only to get near. The glass takes over the bend that it found."""
    if prior.frees_lens:
        return replace(sensor, glass=np.zeros(MODE_COUNT))
    given, rays = prior.mean.optics, rays_over_image(sensor.optics)
    pixels = given.project_unchecked(rays)
    amounts = glass_modes(given.image_size).nearest(pixels, sensor.optics.project_unchecked(rays) - pixels)
    return replace(sensor, camera=with_glass(given, amounts), glass=amounts)


def _doubt_of_tracks(tracks: TrackFactor, fit: Fit, patches_would_tell: bool) -> str | None:
    """For a camera that shares too little of a view with the LiDAR for its patches to tell."""
    if tracks.epipolar_share < MIN_EPIPOLAR_SHARE or median_correction(fit.corrections) > MAX_CORRECTION:
        return "its images do not move as the LiDAR does"
    if tracks.surface_share < MIN_SURFACE_SHARE or patches_would_tell:
        return "what it saw does not lie on the surfaces that the LiDAR measured"
    return None


def _rival_of_tracks(winner: Proposal, others: Sequence[Proposal]) -> str | None:
    for other in others:
        angle = winner.sensor.pose.difference(other.sensor.pose)[0]
        if angle > _DISTINCT and MIN_TRACK_CONTRAST * other.score > winner.score:
            return f"its tracks fit about as well with the camera turned by {np.degrees(angle):.0f} deg"
    return None
