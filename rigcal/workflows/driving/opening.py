"""Opening a rig with no board, and what is known of its mounts beforehand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.recording.drive import DriveRecording
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.recording import Recording, open_recording
from rigcal.recording.synced_frames import calibrated, read_mask
from rigcal.registration.drive.camera_evidence import CameraEvidence
from rigcal.registration.drive.observability import GUESS_SIGMAS, UNKNOWN_SIGMAS, UNSTATED_SIGMAS, Start
from rigcal.registration.drive.path import Mount
from rigcal.targets.corner_tables import is_corner_table
from rigcal.workflows.detection.cameras import given_camera, require_size


def open_uncalibrated(rig: Rig, models: Mapping[str, Lidar]) -> DriveRecording:
    _require_images(rig)
    recording = open_recording(rig)
    cameras = {}
    for name in rig.cameras:
        camera = given_camera(rig, name, _image_size(recording, name), recording.cameras[name])
        if camera is None:
            raise InputError(
                f"{rig.path}: '{name}' has no `intrinsics`, and with no `target` they cannot be fitted. Give the "
                "camera's own file as `intrinsics`, or get one from a board: `rigcal board` prints one, and "
                "`rigcal calibrate` on a rig with that camera and a `target` fits them."
            )
        cameras[name] = camera
    return _drive(recording, list(rig.lidars), cameras, models, {}, None)


def open_calibrated(rig: Rig, calibration: Calibration) -> DriveRecording:
    """The stamps have the calibration's time offsets in them, and the cameras are the calibration's."""
    _require_images(rig)
    lidars = calibrated(rig, calibration, "LiDAR", 1)
    names = calibrated(rig, calibration, "camera", int(len(lidars) < 2))
    recording = open_recording(rig, calibration, only=[*lidars, *names])
    for name in names:
        require_size(calibration.camera(name), name, _image_size(recording, name), "The calibration")
    navigated = rig.navigation and (rig.navigation.frame or rig.root_frame)
    seeding = (
        calibration.transform(navigated, lidars[0]) if navigated in calibration.tree.frames and navigated else None
    )
    cameras = {name: calibration.camera(name) for name in names}
    return _drive(
        recording,
        lidars,
        cameras,
        {name: calibration.lidar(name) for name in lidars},
        calibration.time_offsets,
        seeding,
    )


def guessed_starts(rig: Rig, drive: DriveRecording) -> dict[str, Start]:
    poses = {name: spec.guess.transform for name, spec in (rig.lidars | rig.cameras).items() if spec.guess}
    poses[rig.root_frame] = Transform()
    lidar = drive.motion.lidar
    return {
        name: Start(Mount(poses[lidar].inverse() @ poses[name]), np.diag(GUESS_SIGMAS**2))
        if name in poses and lidar in poses
        else Start(None, np.diag(UNKNOWN_SIGMAS**2))
        for name in drive.sensors
    }


def calibrated_starts(calibration: Calibration, drive: DriveRecording) -> dict[str, Start]:
    starts = {}
    for name in drive.sensors:
        covariance = np.diag(UNSTATED_SIGMAS**2)
        stated = calibration.covariance(drive.motion.lidar, name)
        if stated is not None and stated.any():
            covariance[:6, :6] = stated
        starts[name] = Start(calibrated_mount(calibration, drive.motion.lidar, name), covariance, is_calibration=True)
    return starts


def calibrated_mount(calibration: Calibration, lidar: str, name: str) -> Mount:
    return Mount(calibration.transform(lidar, name), readout=calibration.readout_times.get(name, 0))


def _drive(
    recording: Recording,
    lidars: Sequence[str],
    cameras: Mapping[str, Camera],
    models: Mapping[str, Lidar],
    offsets: Mapping[str, float],
    navigated_from_lidar: Transform | None,
) -> DriveRecording:
    first, *further = lidars
    evidence = {}
    for name, camera in cameras.items():
        path = recording.rig.cameras[name].mask
        evidence[name] = CameraEvidence(camera, 255 * read_mask(path, name, camera).astype(np.uint8) if path else None)
    return DriveRecording(
        LidarMotion(recording, first, models.get(first, Lidar()), navigated_from_lidar, offsets.get(first, 0)),
        evidence,
        {name: LidarMotion(recording, name, models.get(name, Lidar()), None, offsets.get(name, 0)) for name in further},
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
