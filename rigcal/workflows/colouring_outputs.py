"""The outputs of ``colorize`` that span a whole drive, put together from each group's pieces."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from rigcal.errors import InputError
from rigcal.files.atomic import replacing
from rigcal.formats.clouds.mcap import CloudRecording
from rigcal.formats.mcap import open_mcap
from rigcal.geometry.transform import Transform
from rigcal.progress import track
from rigcal.sensors.cameras.images import read_image
from rigcal.workflows.batch_folder import RESUME_FOLDER, Receipt
from rigcal.workflows.colouring_job import ColouringJob, pieces_of, unpack_cloud

_USUAL_PERIOD = 0.1
_SHORTEST_PERIOD = 0.01
_LONGEST_PERIOD = 1


def write_joined_outputs(job: ColouringJob, receipts: Sequence[Receipt], folder: Path, *, video: bool) -> list[Path]:
    """The MCAP file and the videos, as asked for. Pieces that served only these or the map are then removed."""
    done = [receipt for receipt in receipts if receipt.checksums]
    written = []
    if job.options.format == "mcap":
        written.append(_write_mcap(job, done, folder))
    for camera in job.drive.cameras if video else ():
        if frames := [path for sensor, path in pieces_of(done, "overlay", folder) if sensor == camera]:
            written.append(_write_video(frames, _period(done), folder / f"{job.folder_names[camera]}.mp4"))
    for piece in (folder / RESUME_FOLDER).rglob("*.part"):
        piece.unlink()
    return written


def _write_mcap(job: ColouringJob, receipts: Sequence[Receipt], folder: Path) -> Path:
    path = folder / "clouds.mcap"
    timed = all(receipt.figures["time"] is not None for receipt in receipts)
    with open_mcap(path) as writer:
        recording = CloudRecording(writer, job.drive.calibration)
        for index, receipt in enumerate(track(receipts, "Writing MCAP")):
            pose = receipt.figures["world_from_root"]
            recording.advance(receipt.figures["time"] if timed else index * _USUAL_PERIOD, pose and Transform(pose))
            for frame, part in pieces_of([receipt], "mcap cloud", folder):
                cloud = unpack_cloud(part)
                recording.add_cloud(frame, cloud.scan, cloud.rgb, cloud.seen if job.options.keep_unseen else None)
            for camera, part in pieces_of([receipt], "mcap image", folder):
                recording.add_jpeg(camera, part.read_bytes())
    return path


def _write_video(frames: Sequence[Path], period: float, path: Path) -> Path:
    height, width = read_image(frames[0]).shape[:2]
    with replacing(path) as partial:
        writer = cv2.VideoWriter(str(partial), cv2.VideoWriter.fourcc(*"mp4v"), round(1 / period, 2), (width, height))
        if not writer.isOpened():
            raise InputError(f"{path}: OpenCV cannot write a video there. The pictures are in {frames[0].parent}.")
        try:
            for frame in track(frames, f"Writing {path.name}"):
                writer.write(read_image(frame))
        finally:
            writer.release()
    return path


def _period(receipts: Sequence[Receipt]) -> float:
    times = [receipt.figures["time"] for receipt in receipts if receipt.figures["time"] is not None]
    return float(np.clip(np.median(np.diff(times)), _SHORTEST_PERIOD, _LONGEST_PERIOD)) if times[1:] else _USUAL_PERIOD
