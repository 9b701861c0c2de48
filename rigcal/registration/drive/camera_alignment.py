"""Bringing a camera's mount near enough for the final fit, and telling a true alignment from a chance one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.registration.drive.camera_evidence import CameraEvidence
from rigcal.registration.drive.cues import Cue, match_at
from rigcal.registration.drive.fitting import Alignment, MountPrior, fit_mount, prior_about
from rigcal.registration.drive.hand_eye import camera_motions, search_mounts
from rigcal.registration.drive.patch_cue import SCORERS, PatchCue
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.path import READOUT, TIME_OFFSET, TRANSLATION, Mount
from rigcal.registration.drive.rotation_search import search_rotations
from rigcal.registration.drive.track_cue import TrackCue, median_correction
from rigcal.registration.drive.track_warps import with_realigned_tracks

MIN_PAIRS = 3
# The slack of each round: while only the rotation moves, while all does, and after a search.
_TURNING = np.radians([3, 2, 1.5])
_CLOSING = np.radians([1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05])
_AFTER_SEARCH = np.radians([0.4, 0, 0])
_SHIFTING = np.radians([1, 1, 0.7, 0.7, 0.5, 0.5, 0.35, 0, 0])
# The final rounds end once one of them moves the mount by less than this angle and distance.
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


def align_camera(evidence: CameraEvidence, start: Mount | None, sigmas: Floats) -> Alignment | None:
    """The first start that leads to a true alignment, or else the best. None if there is nothing to start from."""
    tried = []
    for prior, near in _starts(evidence, start, sigmas):
        tried.append(_aligned(evidence, prior, near))
        if tried[-1].doubt is None:
            return tried[-1]
    return max(tried, key=lambda alignment: alignment.score, default=None)


def camera_cues(evidence: CameraEvidence, near: Mount) -> list[Cue]:
    matchers = [ViewMatcher(evidence, view, near) for view in evidence.views]
    cues: list[Cue] = [TrackCue(with_realigned_tracks(evidence, near))] if evidence.pairs else []
    return cues + [PatchCue(name, evidence, matchers) for name in SCORERS if matchers]


def _starts(evidence: CameraEvidence, start: Mount | None, sigmas: Floats) -> Iterator[tuple[MountPrior, Mount]]:
    """Priors, each with a mount within some tenths of a degree of a minimum."""
    if len(evidence.pairs) < MIN_PAIRS:
        level = [Mount(Transform.from_rpy((0, 0, heading)) @ BODY_FROM_OPTICAL) for heading in _HEADINGS]
        for mount in ([start] if start else level) if evidence.views else ():
            yield from _searched(evidence, MountPrior(mount, sigmas), _SEARCH_PEAKS if start else 1)
        return
    tracks = TrackCue(evidence)
    if start:
        yield MountPrior(start, sigmas), _closed_in(tracks, MountPrior(start, sigmas))[1]
    closed = [_closed_in(tracks, MountPrior(mount, sigmas)) for mount in search_mounts(camera_motions(evidence))]
    if closed:
        near = max(closed, key=lambda scored: scored[0])[1]
        yield prior_about(near, start, sigmas), near


def _closed_in(tracks: TrackCue, prior: MountPrior) -> tuple[float, Mount]:
    fit = fit_mount([tracks], prior.mean, prior.holding(TRANSLATION, READOUT), _TURNING)
    fit = fit_mount([tracks], fit, prior.holding(READOUT), _CLOSING)
    return tracks.surface_share * tracks.epipolar_share, fit.mount


def _searched(evidence: CameraEvidence, prior: MountPrior, peaks: int) -> Iterator[tuple[MountPrior, Mount]]:
    matchers = [ViewMatcher(evidence, view, prior.mean) for view in evidence.with_few_views(MAX_SEARCH_VIEWS).views]
    cues = [PatchCue(name, evidence, matchers) for name in SCORERS]
    turning = prior.holding(TRANSLATION, TIME_OFFSET, READOUT)
    for peak in search_rotations(evidence, matchers, prior.mean, peaks):
        # The peak's rotation makes up for a wrong translation, which only a coarse match can pull in.
        fits = [fit_mount(cues, peak, turning, _AFTER_SEARCH), fit_mount(cues, peak, prior, _SHIFTING)]
        yield prior, max(fits, key=lambda fit: sum(own.count for own in fit.matched.values())).mount


def _aligned(evidence: CameraEvidence, prior: MountPrior, near: Mount) -> Alignment:
    cues = camera_cues(evidence, near)
    fit = fit_mount(cues, near, prior, [0])
    for _ in range(MAX_FINAL_ROUNDS):
        earlier, fit = fit.mount, fit_mount(cues, fit, prior, [0], settle=True)
        if sum(own.count for own in fit.matched.values()) < _HOPELESS * sum(own.tried for own in fit.matched.values()):
            break
        if np.less(earlier.pose.difference(fit.mount.pose), _SETTLED).all():
            break
    patches = [cue for cue in cues if isinstance(cue, PatchCue)]
    agreeing = sum(fit.matched[cue.name].count for cue in patches)
    decoy = replace(fit.mount, pose=fit.mount.pose @ _DECOY)
    by_chance = sum(match_at(cue, decoy).count for cue in patches)
    excess = (agreeing - by_chance) / np.sqrt(agreeing + by_chance + 1)
    locked = agreeing > MIN_CONTRAST * by_chance and excess > MIN_EXCESS
    tracks = cues[0]
    if locked:
        doubt = None
    elif not isinstance(tracks, TrackCue) or len(evidence.pairs) < MIN_PAIRS:
        doubt = "the edges and the reflectance in the scans match its images no better than chance"
    elif tracks.epipolar_share < MIN_EPIPOLAR_SHARE or median_correction(fit.solution.state) > MAX_CORRECTION:
        doubt = "its images do not move as the LiDAR does"
    elif tracks.surface_share < MIN_SURFACE_SHARE or by_chance > MIN_DECOYS:
        doubt = "what it saw does not lie on the surfaces that the LiDAR measured"
    else:
        doubt = None
    return Alignment(fit, prior, doubt, excess)
