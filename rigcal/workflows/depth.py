"""``rigcal depth``: disparity, depth and clouds from a stereo pair."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from rigcal.config.rig import RigInput, read_rig
from rigcal.errors import InputError, require_choice
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.clouds.ply import encode_ply
from rigcal.fusion.depth_verdict import depth_verdict
from rigcal.fusion.matching import Matcher
from rigcal.fusion.pictures import depth_levels
from rigcal.fusion.range_errors import BandError, band_errors, tally
from rigcal.fusion.stereo_depth import DepthImage, StereoPair
from rigcal.fusion.visibility import Shot, project_visible
from rigcal.models.scan import Scan
from rigcal.recording.synced_frames import CalibratedRecording, SyncedFrame, calibrated, choose_pair
from rigcal.report.depth_page import depth_page
from rigcal.report.render import write_report
from rigcal.sensors.cameras.images import encode_image, read_image
from rigcal.sync.pairing import Group
from rigcal.verdict import Verdict
from rigcal.workflows.batch import Product, require_apart, run_batch, sample_names
from rigcal.workflows.batch_folder import batch_folder

_FOLDERS = ("rectified", "disparity", "depth", "clouds")


@dataclass(frozen=True)
class DepthResult:
    """``matched`` is the mean share of pixels with a depth. ``against_lidar`` is empty where there is no LiDAR."""

    cameras: tuple[str, str]
    pairs: int
    matched: float
    against_lidar: tuple[BandError, ...]
    verdict: Verdict


def depth(
    rig: RigInput,
    calibration: Calibration | StrPath,
    output: StrPath,
    *,
    cameras: tuple[str, str] | None = None,
    matcher: Literal["sgm", "bm"] = "sgm",
    scheduler: str | None = None,
) -> DepthResult:
    """Match each pair of images, by semi-global or block matching, and write what the first camera sees.

    By default the ``cameras`` are the two that look most nearly the same way, the left one first.
    """
    require_choice("matcher", matcher, get_args(Matcher))
    known, spec, folder = as_calibration(calibration), read_rig(rig, absolute=True), Path(output).absolute()
    first, second = choose_pair(cameras, calibrated(spec, known, "camera", 2), known)
    drive = CalibratedRecording(spec, known, calibrated(spec, known, "LiDAR", 0), [first, second])
    require_apart(drive, [folder / name for name in _FOLDERS], [*drive.lidars, *drive.cameras])
    groups = [group for group in drive.recording.groups if {first, second} <= set(group.members)]
    if not groups:
        raise InputError(
            f"{spec.path}: no image of '{first}' pairs with one of '{second}'. Check their numbers or times."
        )
    job = _DepthJob(drive, matcher)
    with batch_folder(folder, "depth") as claimed:
        receipts = run_batch(job, groups, claimed, "Matching", scheduler)
        done = [receipt.figures for receipt in receipts if receipt.checksums]
        bands = band_errors([counts for figures in done for counts in figures["tallies"]])
        matched = float(np.mean([figures["matched"] for figures in done]))
        verdict = depth_verdict(matched, bands)
        shown = done[len(done) // 2]["name"]
        sample = read_image(folder / "rectified" / f"{shown}.jpg"), read_image(folder / "depth" / f"{shown}.png")
        write_report(depth_page(verdict, (first, second), job.pair, len(done), matched, bands, sample), folder)
    return DepthResult((first, second), len(done), matched, tuple(bands), verdict)


class _DepthJob:
    def __init__(self, drive: CalibratedRecording, matcher: Matcher) -> None:
        self.drive, self._matcher = drive, matcher
        first, second = drive.cameras
        lenses = drive.calibration.camera(first), drive.calibration.camera(second)
        self.pair = StereoPair(*lenses, drive.calibration.transform(second, first))
        self._names = sample_names(drive, first)

    def settings(self, group: Group) -> Any:
        return self._matcher, self._names[group.members[self.drive.cameras[0]]]

    def make(self, group: Group) -> Product:
        synced_frame, name = self.drive.synced_frame(group), self._names[group.members[self.drive.cameras[0]]]
        if len(synced_frame.shots) < 2:
            return Product({}, {}, synced_frame.notes)
        first, second = synced_frame.shots.values()
        measured = self.pair.measure(first, second, self._matcher)
        points, rgb = self.pair.cloud(measured)
        files = {
            f"rectified/{name}.jpg": encode_image(".jpg", measured.image),
            f"disparity/{name}.pfm": encode_image(".pfm", np.nan_to_num(measured.disparity, nan=np.inf)),
            f"depth/{name}.png": encode_image(".png", depth_levels(measured.depth)),
            f"clouds/{name}.ply": encode_ply(Scan(points), rgb),
        }
        tallies = self._against_lidar(synced_frame, first, measured)
        return Product(
            files, {"name": name, "matched": len(rgb) / measured.depth.size, "tallies": tallies}, synced_frame.notes
        )

    def _against_lidar(self, synced_frame: SyncedFrame, first: Shot, measured: DepthImage) -> list[list[list[int]]]:
        ideal = self.pair.ideal
        shot = Shot(ideal, first.frame_from_camera @ self.pair.first_from_rectified, measured.image)
        tallies = []
        for seen in project_visible(list(synced_frame.sweeps.values()), [shot])[0]:
            stereo = measured.depth.reshape(-1)[seen.cells(ideal.image_size[0])]
            tallies.append(tally(stereo[seen.visible], seen.points[seen.visible, 2], ideal.fx * self.pair.baseline))
        return tallies
