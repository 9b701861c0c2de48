"""Drives with a known truth, for the benchmark and the tests of monitor and refine."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, local_coordinates, retract
from rigcal.models.optics.models import make_camera
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.registration.stereo.pair import Pair
from rigcal.simulation.stereo_drives import (
    SimulatedPair,
    filmed,
    marker_frame,
    matched_frame,
    navigated,
    road_pair,
    splayed_fisheyes,
)
from rigcal.workflows.importing import import_calibration
from rigcal.workflows.stereo_monitor import StereoMonitor

KITTI = ("cam0", "cam1")
FAR_AWAY = (2000, 9000)


def pair_from(simulated: SimulatedPair) -> Pair:
    lenses = simulated.left.lens, simulated.right.lens
    left, right = (make_camera(image_size=lens.image_size, **lens.intrinsics) for lens in lenses)
    return Pair(left, right, simulated.left_from_right)


def calibration_from(simulated: SimulatedPair) -> Calibration:
    pair = pair_from(simulated)
    tree = FrameTree("left", {"right": Joint("left", pair.first_from_second)})
    return Calibration(tree, {"left": pair.first, "right": pair.second})


def angles_deg(truth: Transform, estimate: Transform) -> np.ndarray:
    """Pitch, yaw and roll from one left_from_right to another."""
    return np.degrees(local_coordinates(truth, estimate)[:3])


def errors_of(pair: Pair, truth: SimulatedPair) -> tuple[float, float]:
    """The largest error of an angle in degrees, and of a focal length in per cent."""
    focal = [pair.first.fx / truth.left.lens.fx - 1, pair.second.fx / truth.right.lens.fx - 1]
    return np.abs(angles_deg(truth.left_from_right, pair.first_from_second)).max(), 100 * np.abs(focal).max()


def drive(
    calibrator: OnlineCalibrator,
    truths: Sequence[SimulatedPair],
    rng: np.random.Generator,
    navigation: bool = False,
    navigation_scale: float = 1,
    **scenery,
) -> list[str]:
    """Feed one frame of matches for each of ``truths``, and return the states."""
    states, poses = [], [navigated(frame, rng) for frame in range(len(truths) + 1)]
    for frame, truth in enumerate(truths):
        matches = matched_frame(truth, frame, rng, **scenery)
        if navigation:
            step = poses[frame + 1].inverse() @ poses[frame]
            matches = replace(matches, motion=Transform.from_parts(step.rotation, navigation_scale * step.translation))
        check = calibrator.see(frame, matches)
        calibrator.complete(frame, check.matches)
        states.append(check.state)
    return states


def long_drive(
    calibrator: OnlineCalibrator, truth: SimulatedPair, rng: np.random.Generator, frames: int = 2000
) -> Iterator[str]:
    """Every 25 frames the texture, the noise and the depth of the scene change; one stretch in five is near blank."""
    for frame in range(frames):
        if frame % 25 == 0:
            count = int(rng.integers(0, 50) if rng.random() < 0.2 else rng.integers(80, 400))
            scenery = {"count": count, "noise": rng.uniform(0.1, 0.4), "ranges": (rng.uniform(3, 30), 200)}
        yield calibrator.see(frame, matched_frame(truth, frame, rng, **scenery)).state


def marker_case(seed: int, off_deg: float = 20) -> tuple[SimulatedPair, StereoMonitor, list]:
    """The truth, a monitor whose calibration is off about a random axis, and five frames of seven shared markers."""
    rng = np.random.default_rng(seed)
    truth, axis = splayed_fisheyes(rng), rng.normal(size=3)
    watcher = StereoMonitor(calibration_from(truth.knocked(off_deg * axis / np.linalg.norm(axis))))
    return truth, watcher, [marker_frame(truth, rng, strays=seed % 3) for _ in range(5)]


def kitti_rig(data: Path, folder: Path, with_scan: bool = False) -> Path:
    source = data / "kitti-unrect-straight"
    sensors = {name: {"type": "camera", "data": str(source / f"image_0{at}" / "data")} for at, name in enumerate(KITTI)}
    folder.mkdir(parents=True, exist_ok=True)
    if with_scan:
        # The recording's streams are out of step: this scan belongs to image 298.
        shutil.copyfile(source / "velodyne_points" / "data" / "0000000296.txt", folder / "0000000298.txt")
        sensors["velodyne"] = {"type": "lidar", "data": "0000000298.txt"}
    (folder / "rig.yaml").write_text(dump_yaml({"sensors": sensors}))
    return folder / "rig.yaml"


def kitti_calibration(data: Path, turn_deg: Sequence[float] = (0, 0, 0)) -> Calibration:
    """The published one, with the right camera turned in pitch, yaw and roll."""
    published = import_calibration(sorted((data / "kitti-unrect-straight").glob("calib_*.txt")))
    turned = retract(published.transform(*KITTI), np.radians([*turn_deg, 0, 0, 0]))
    joints = {**published.tree.joints, KITTI[1]: Joint(KITTI[0], turned)}
    return replace(published, tree=FrameTree(published.tree.root, joints))


def focal_errors(method):
    """The degrees and per cent left of a knock, and of a 2% error in both focal lengths, on ray-cast images."""
    rng = np.random.default_rng(0)
    pair = road_pair(rng, (640, 280))
    images = list(filmed([pair] * 24 + [pair.knocked((0, 0, 0.2))] * 6, rng))
    watcher = StereoMonitor(calibration_from(pair.knocked((0.3, 0.4, -0.3)).zoomed(1.02, 1.02)), method=method)
    for frame, own in enumerate(images[:24]):
        watcher.update(*own, world_from_first=navigated(frame, rng))
    mended = watcher.refine().calibration
    angle = np.abs(angles_deg(pair.left_from_right, mended.transform("left", "right"))).max()
    return angle, 100 * max(abs(mended.camera(name).fx / getattr(pair, name).lens.fx - 1) for name in ("left", "right"))
