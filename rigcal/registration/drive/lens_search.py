"""A lens from nothing. Focal lengths a quarter apart each go through the search for a pose, and a fit on the tracks.

Tracks alone fit almost any focal length, so each is scored by how many of them also lie on the LiDAR's walls.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rigcal.models.optics.camera import Camera
from rigcal.models.optics.conversion import imitate
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.registration.drive.camera_alignment import Proposal, closed_in
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.fitting import SensorPrior, fit_sensor
from rigcal.registration.drive.hand_eye import MIN_PAIRS, camera_motions, search_poses
from rigcal.registration.drive.sensor_state import READOUT_STEP, SensorState
from rigcal.registration.drive.track_factor import TrackFactor
from rigcal.registration.problem.sensors import LensPlan
from rigcal.registration.problem.unknowns import rays_over_image

# Focal lengths as shares of the image's width: perspective lenses from 120 to 30 deg, and fisheyes from 190 to 110.
_FOCAL_LENGTHS = {"standard": np.geomspace(0.32, 1.8, 8), "fisheye": np.geomspace(0.31, 0.5, 3)}
_USUAL_FOCAL_LENGTH = 0.6
# Few pairs are enough to rank the starts.
_RANKING_PAIRS = 5
# A focal length that grows or shrinks by more has run away, as it can on tracks. Another start lies nearer to it.
MAX_DRIFT = 1.3
# So many of the best are fitted again, about what they found, at these gates.
_FINALISTS = 2
_SETTLING = np.radians([0.5, 0.3, 0.2, 0.1, 0.05])
# With `auto`, a lens that sees farther from its axis than this is a fisheye.
_WIDEST_PERSPECTIVE = np.radians(68)


def nominal_lens(model: str, image_size: tuple[int, int], focal_share: float = _USUAL_FOCAL_LENGTH) -> Camera:
    """Centred, with square pixels and no distortion."""
    width, height = image_size
    focal = focal_share * max(image_size)
    return make_camera(model, image_size, focal, focal, (width - 1) / 2, (height - 1) / 2)


def search_lens(seen: CameraObservations, prior: SensorPrior, model: str) -> SensorState | None:
    """The lens and the pose, to about a percent and some tenths of a degree. None if the tracks give no start."""
    if len(seen.pairs) < MIN_PAIRS:
        return None
    few = replace(seen, pairs=seen.pairs[:: len(seen.pairs) // (_RANKING_PAIRS + 1) + 1])
    prior = replace(prior, lens=LensPlan(is_unknown=True), frees_lens=True)
    ranked = sorted(_proposals(few, prior, model), key=lambda proposal: -proposal.score)
    finalists = [_settled(seen, prior, proposal.sensor) for proposal in ranked[:_FINALISTS]]
    if not finalists:
        return None
    best = max(finalists, key=lambda proposal: proposal.score).sensor
    return replace(best, camera=_as_model(best.optics, model))


def _proposals(seen: CameraObservations, prior: SensorPrior, model: str) -> Iterator[Proposal]:
    family = None if model in ("auto", "windshield") else "standard" if model in PERSPECTIVE_MODELS else "fisheye"
    for name, shares in _FOCAL_LENGTHS.items():
        for share in shares if family in (None, name) else ():
            through = seen.through(nominal_lens(name, seen.camera.image_size, share))
            for pose in search_poses(camera_motions(through))[:1]:
                start = replace(prior.mean, pose=pose, camera=through.camera)
                tracks = TrackFactor(through)
                found = closed_in(tracks, replace(prior, mean=start)).sensor
                if 1 / MAX_DRIFT < found.optics.fx / through.camera.fx < MAX_DRIFT:
                    yield Proposal(found, tracks.upright_share * tracks.epipolar_share)


def _settled(seen: CameraObservations, prior: SensorPrior, start: SensorState) -> Proposal:
    tracks = TrackFactor(seen.through(start.optics))
    about_start = replace(prior, mean=replace(prior.about(start).mean, camera=start.camera))
    fit = fit_sensor([tracks], start, about_start.holding(READOUT_STEP), _SETTLING)
    return Proposal(fit.sensor, tracks.upright_share * tracks.epipolar_share)


def _as_model(found: Camera, model: str) -> Camera:
    """With only its focal length and its first two coefficients, unless the model is of another family."""
    rays = rays_over_image(found)
    if model in ("auto", "windshield"):
        model = "fisheye" if np.arccos(rays[:, 2].min()) > _WIDEST_PERSPECTIVE else "standard"
    is_same_family = model == found.model or (found.model == "standard" and model in PERSPECTIVE_MODELS)
    lens = found if is_same_family else imitate(found, model, rays)
    focal, (cx, cy) = np.sqrt(lens.fx * lens.fy), (np.array(lens.image_size) - 1) / 2
    distortion = lens.distortion[:2] if is_same_family else lens.distortion
    return make_camera(model, lens.image_size, focal, focal, cx, cy, distortion)
