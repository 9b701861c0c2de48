"""Opening a rig with no board, and what is known of its sensors beforehand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import model_name
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.recording.drive import DriveRecording
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.numbered_frames import as_drive
from rigcal.recording.recording import Recording, open_recording
from rigcal.recording.synced_frames import calibrated, read_mask
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.fitting import SensorPrior
from rigcal.registration.drive.lens_search import nominal_lens
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.problem.sensors import DEPARTED, DOUBT, LensPlan, Source
from rigcal.targets.corner_tables import is_corner_table
from rigcal.workflows.detection.cameras import given_camera, require_size


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a sensor beforehand, and where that comes from."""

    sensor: SensorState
    source: Source
    lens: LensPlan = LensPlan()  # noqa: RUF009
    # Where the search for a lens left the camera.
    searched: SensorState | None = None

    @property
    def has_pose(self) -> bool:
        return self.source != "search"

    @property
    def wide_prior(self) -> SensorPrior:
        """It only keeps what is not observed from running away."""
        return SensorPrior(self.sensor, np.maximum(DEPARTED.all, DOUBT[self.source].all), lens=self.lens)


def open_drive(rig: Rig, given: Calibration | None, models: Mapping[str, Lidar]) -> DriveRecording:
    """With a calibration, the stamps have its time offsets in them, and the cameras are its own."""
    _require_images(rig)
    if given is None:
        return _drive_of_rig(rig, models)
    lidars = calibrated(rig, given, "LiDAR", 1)
    cameras = {name: given.camera(name) for name in calibrated(rig, given, "camera", int(len(lidars) < 2))}
    recording = open_recording(rig, given, only=[*lidars, *cameras])
    for name, camera in cameras.items():
        require_size(camera, name, _image_size(recording, name), "The calibration")
    navigated = rig.navigation and (rig.navigation.frame or rig.root_frame)
    seeding = given.transform(navigated, lidars[0]) if navigated and navigated in given.tree.frames else None
    return _drive(recording, lidars, cameras, models, given.time_offsets, seeding)


def guessed_starts(rig: Rig, drive: DriveRecording) -> dict[str, Start]:
    """A further LiDAR on a vehicle that stands is left to the registration of its standing scans."""
    poses = {name: spec.guess.transform for name, spec in (rig.lidars | rig.cameras).items() if spec.guess}
    poses[rig.root_frame] = Transform()
    motion, starts = drive.motion, {}
    for name in drive.sensors if drive.lidars and motion.is_continuous and motion.is_moving else drive.cameras:
        is_guessed = name in poses and motion.lidar in poses
        pose = poses[motion.lidar].inverse() @ poses[name] if is_guessed else Transform()
        camera = drive.cameras[name].camera if name in drive.cameras else None
        starts[name] = Start(SensorState(name, pose, camera=camera), "guess" if is_guessed else "search")
    return starts


def calibrated_starts(given: Calibration, drive: DriveRecording) -> dict[str, Start]:
    return {name: Start(calibrated_state(given, drive.motion.lidar, name), "calibration") for name in drive.sensors}


def calibrated_state(given: Calibration, lidar: str, name: str) -> SensorState:
    return SensorState(name, given.transform(lidar, name), 0, given.readout_times.get(name, 0), given.cameras.get(name))


def with_lens_plans(starts: Mapping[str, Start], rig: Rig, drive: DriveRecording) -> dict[str, Start]:
    """For a command that writes. Glass that a board has fitted stays as it is."""
    planned = dict(starts)
    for name, seen in drive.cameras.items():
        spec, has_glass = rig.cameras[name], isinstance(seen.camera, WindshieldCamera)
        plan = LensPlan(is_unknown=name in drive.unknown_lenses, is_refined=spec.refine_intrinsics)
        if spec.model == "windshield" and not has_glass:
            plan = replace(plan, glass="fitted")
        elif spec.model == "auto" and plan.fits_lens and not has_glass:
            plan = replace(plan, glass="tested")
        planned[name] = replace(starts[name], lens=plan)
    return planned


def _drive_of_rig(rig: Rig, models: Mapping[str, Lidar]) -> DriveRecording:
    """A camera with no intrinsics is tracked through a nominal lens, until the search has found its own."""
    recording, cameras, unknown = open_recording(rig), {}, {}
    for name, spec in rig.cameras.items():
        size = _image_size(recording, name)
        camera = given_camera(rig, name, size, recording.cameras[name])
        cameras[name] = camera or nominal_lens("standard", size)
        if camera is None:
            unknown[name] = model_name(spec.model, ("auto", "windshield"))
    drive = _drive(recording, list(rig.lidars), cameras, models, {}, None)
    for name in unknown:
        if not (drive.is_timed(name) and drive.motion.is_moving):
            raise InputError(
                f"{rig.path}: '{name}' has no `intrinsics`, there is no `target`, and the scans show no drive. Give "
                "the camera's own file as `intrinsics`, describe the board, or record while driving."
            )
    return replace(drive, unknown_lenses=unknown)


def _drive(
    recording: Recording,
    lidars: Sequence[str],
    cameras: Mapping[str, Camera],
    models: Mapping[str, Lidar],
    offsets: Mapping[str, float],
    navigated_from_lidar: Transform | None,
) -> DriveRecording:
    first, *further = lidars
    numbered = as_drive(recording, first, models.get(first, Lidar()))
    recording = numbered or recording
    observations = {}
    for name, camera in cameras.items():
        path = recording.rig.cameras[name].mask
        observations[name] = CameraObservations(
            camera, 255 * read_mask(path, name, camera).astype(np.uint8) if path else None
        )
    return DriveRecording(
        LidarMotion(recording, first, models.get(first, Lidar()), navigated_from_lidar, offsets.get(first, 0)),
        observations,
        {name: LidarMotion(recording, name, models.get(name, Lidar()), None, offsets.get(name, 0)) for name in further},
        has_clock=numbered is None,
    )


def _require_images(rig: Rig) -> None:
    if not rig.lidars:
        raise InputError(f"{rig.path}: there is no `target`, and no LiDAR to align the cameras with. Add one of them.")
    for name, spec in rig.cameras.items():
        if is_corner_table(spec.data) and not spec.source:
            raise InputError(
                f"{rig.path}: there is no `target`, and '{name}' is a table of corners. Describe the board."
            )


def _image_size(recording: Recording, camera: str) -> tuple[int, int]:
    for _, image in recording.cameras[camera].stream():
        return image.shape[1], image.shape[0]
    raise InputError(f"{recording.rig.cameras[camera].data}: no image of '{camera}' can be read. Check the recording.")
