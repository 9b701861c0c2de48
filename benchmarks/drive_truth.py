"""The hidden points of ``colorize`` on a drive, against ray-cast truth, for the tests and the benchmark."""

import shutil
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.street_truth import SLACKS, plain_car, read_cloud, street_renderer
from rigcal.arrays import unit
from rigcal.files.atomic import write_bytes
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.simulation.folder import write_image
from rigcal.simulation.lidars import SCAN_PERIOD
from rigcal.simulation.motion import Drive
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rooms import person
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.streets import car, street
from rigcal.workflows.colorize import colorize

_START = 1.7e9
_SPEED = 10
_RANGE_NOISE = 0.015
_POSE_PERIOD = 0.01
# Where each car is at the judged image, and its speed along the street: two oncoming, and one that pulls away ahead.
_CARS = ((16, 2.3, -10), (38, 2.3, -10), (14, 0, 13))
# The same for someone who crosses the road.
_WALKER = (27, -2.5, 1.5)


@dataclass(frozen=True, eq=False)
class JudgedDrive:
    """A drive with one image, at its middle scan. ``visible`` is the truth for each point of that scan."""

    folder: Path
    calibration: Calibration
    keys: np.ndarray
    visible: np.ndarray

    def counts(self, *, navigation=True, neighbours=True):
        """Hidden points removed and in all, then visible points kept and in all."""
        sensors = {
            "lidar": {"type": "lidar", "data": "lidar" if neighbours else "middle"},
            "left": {"type": "camera", "data": "left"},
        }
        if navigation:
            sensors["navigation"] = {"type": "navigation", "data": "poses.csv", "frame": "lidar"}
        (self.folder / "rig.yaml").write_text(dump_yaml({"sensors": sensors}))
        in_view, kept = self._coloured("none"), self._coloured("footprint")
        return np.sum([~kept & ~self.visible, ~self.visible, kept & self.visible, self.visible], axis=1, where=in_view)

    def _coloured(self, occlusion):
        out = self.folder / "out"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* scans pair with no image")
            (path,) = colorize(self.folder / "rig.yaml", self.calibration, out, occlusion=occlusion).files
        coloured = np.isin(self.keys, read_cloud(path)[2]["intensity"])
        shutil.rmtree(out)
        return coloured


def judged_drive(folder, seed, *, traffic=False, image_size=(1280, 800), scans=25, every=1):
    """Write a drive with 16 beams down a street, on a slight bend of its own. Of the sweeps, one in ``every`` is kept.

    With ``traffic`` the cars in the road move, and someone crosses it.
    """
    rig = plain_car(16, image_size, seed, noise=0, range_offset=0, beam_spread=0, intensity_scale=0)
    rng = np.random.default_rng(seed)
    lidar, camera = rig.mounts["lidar"], rig.mounts["left"]
    parked = street(rng, traffic=not traffic)
    # The vehicle is at the street's origin for the image, as it is for a single scan's truth.
    drive = Drive(_SPEED, rng.uniform(-0.03, 0.03), _START + SCAN_PERIOD / 2)
    sweeps = every * (np.arange(scans) - scans // 2)
    for sweep in sweeps:
        start = _START + sweep * SCAN_PERIOD
        scene = parked.with_shapes(_traffic(seed, sweep * SCAN_PERIOD)) if traffic else parked
        exact = rig.lidars["lidar"].scan(scene, lidar, rng, start_time=start, drive=drive)
        noisy = exact.points + unit(exact.points) * rng.normal(0, _RANGE_NOISE, (len(exact), 1))
        # A point's intensity is its number, by which it is known in the coloured cloud.
        numbers = np.arange(len(exact), dtype=np.float32)
        content = encode_pcd(replace(exact, points=noisy, intensity=numbers))
        write_bytes(folder / "lidar" / f"{start:.3f}.pcd", content)
        if sweep == 0:
            write_bytes(folder / "middle" / f"{start:.3f}.pcd", content)
            renderer = Renderer(rig.cameras["left"], camera, scene) if traffic else street_renderer(seed, image_size)
            write_image(folder / "left" / f"{drive.start_time:.3f}.jpg", renderer.picture(rng))
            in_world = drive.to_world(lidar.apply(exact.points), exact.time)
            keys, visible = numbers, scene.in_sight(camera.translation, in_world, SLACKS[0])
    times = _START + np.arange(sweeps[0] * SCAN_PERIOD, (sweeps[-1] + 1.05) * SCAN_PERIOD, _POSE_PERIOD)
    write_poses(folder / "poses.csv", times, [drive.world_from_vehicle(time) @ lidar for time in times])
    return JudgedDrive(folder, true_calibration(rig), keys, visible)


def _traffic(seed, time):
    """What moves, as it stands for one whole sweep at ``time`` seconds after the image."""
    rng = np.random.default_rng([seed, 1])
    shapes = [shape for x, y, speed in _CARS for shape in car(x + rng.uniform(0, 5) + speed * time, y, rng)]
    x, y, speed = _WALKER
    return shapes + person(x, y + speed * time, 0, (0.8, 0.2, 0.6), 1.8)


def write_poses(path, times, poses):
    rows = [(time, *pose.translation, *pose.quaternion_xyzw) for time, pose in zip(times, poses, strict=True)]
    np.savetxt(path, rows, "%.7f", ",", header="time,x,y,z,qx,qy,qz,qw", comments="")
