"""Each camera by itself, and the views with what that tells of a moving board."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import model_name
from rigcal.progress import track
from rigcal.registration.intrinsics.aspect import stretch_of
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.camera_clocks import CornerTrack, time_offset
from rigcal.registration.rig.motion import estimate_motion
from rigcal.targets.observations import View
from rigcal.workflows.detection.observe import Observations

_STRETCH_ROUNDS = 2


def check_models(rig: Rig) -> None:
    """Before the slow part, so that a slip in rig.yaml costs no wait."""
    for name, spec in rig.cameras.items():
        try:
            model_name(spec.model, ("auto", "windshield"))
        except InputError as error:
            raise InputError(f"{rig.path}: sensors.{name}.model: {error}") from None


def fit_cameras(rig: Rig, seen: Observations) -> dict[str, CameraFit]:
    return {
        name: fit_camera(
            name,
            seen.image_sizes[name],
            seen.boards,
            seen.views,
            model=spec.model,
            known=seen.known[name],
            refine=spec.refine_intrinsics,
            usable=seen.looks[name].usable(spec.mask),
        )
        for name, spec in track(rig.cameras.items(), "Fitting cameras")
    }


def fit_cameras_and_boards(
    seen: Observations, fit_all: Callable[[Observations], dict[str, CameraFit]]
) -> tuple[Observations, dict[str, CameraFit]]:
    """With each board stretched as far as its print is oblong. A rich lens takes up part of that, hence rounds."""
    fits = fit_all(seen)
    for _ in range(_STRETCH_ROUNDS):
        adjustments = [fit.adjustment for fit in fits.values() if fit.adjustment]
        stretches = [stretch_of(board, adjustments) for board in seen.boards]
        if not any(stretches):
            break
        seen = replace(
            seen, boards=[board.stretched(share) for board, share in zip(seen.boards, stretches, strict=True)]
        )
        fits = fit_all(seen)
    return seen, fits


def on_one_clock(seen: Observations, fits: Mapping[str, CameraFit]) -> tuple[Observations, dict[str, float]]:
    """For cameras alone: their time offsets against the first, and their corners as at that one's instants."""
    tracks = {
        name: board_track
        for name, fit in fits.items()
        if fit.camera and (board_track := _track(seen, name, fit.camera))
    }
    if seen.recording.lidars or len(tracks) < 2:
        return seen, {}
    first, *others = tracks
    offsets = {name: offset for name in others if (offset := time_offset(tracks[first], tracks[name])) is not None}
    views = []
    for view in seen.views:
        images = dict(view.images)
        for name in offsets.keys() & images.keys() if first in images and view.board == 0 else ():
            instant = np.asarray(seen.recording.times[first])[seen.shots[view.name].images[first]]
            images[name] = tracks[name].at(instant - offsets[name]) or images[name]
        views.append(replace(view, images=images))
    return replace(seen, views=views), offsets


def _track(seen: Observations, name: str, camera: Camera) -> CornerTrack | None:
    times, looks = seen.recording.times[name], seen.looks[name].looks
    if times is None:
        return None
    frames = sorted(
        (index for index, look in looks.items() if 0 in look.boards and np.isfinite(times[index])),
        key=times.__getitem__,
    )
    return CornerTrack(camera, seen.boards[0], times[frames], [looks[index].boards[0] for index in frames])


def views_with_motion(seen: Observations, fits: Mapping[str, CameraFit]) -> list[View]:
    views = []
    for view in seen.views:
        if frames := seen.shots[view.name].frames:
            (name,) = view.images
            camera = fits[name].camera
            motion = camera and estimate_motion(name, camera, seen.boards[view.board], frames)
            view = replace(view, motion=motion) if motion else replace(view, scans={})
        views.append(view)
    return views
