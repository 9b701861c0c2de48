"""Each camera by itself, and the views with what that tells of a moving board."""

from collections.abc import Mapping
from dataclasses import replace

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.models.optics.models import model_name
from rigcal.progress import track
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.motion import estimate_motion
from rigcal.targets.observations import View
from rigcal.workflows.observing.observe import Observations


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
            name, seen.image_sizes[name], seen.boards, seen.views, model=spec.model, known=seen.known[name]
        )
        for name, spec in track(rig.cameras.items(), "Fitting cameras")
    }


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
