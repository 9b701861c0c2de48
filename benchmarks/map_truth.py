"""The map of ``colorize`` against the truth of a simulated town, for the tests and the benchmark."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from benchmarks.drive_truth import write_poses
from benchmarks.street_truth import plain_car, read_cloud
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.simulation.lidars import SCAN_PERIOD
from rigcal.simulation.rooms import person
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.shapes import Box, placed
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town
from rigcal.workflows.colorize import colorize

VOXEL = 0.1
# An INS's slow errors: radians and metres at their peaks, and their period in seconds.
_POSE_ERRORS = np.array([*np.radians([0.05, 0.05, 0.05]), 0.03, 0.03, 0.03])
_POSE_ERROR_PERIOD = 5.0
_POSE_PERIOD = 0.01
# A point is on something that stands if that is within so many metres along its beam. The road reaches this high.
_ON_SURFACE = 0.2
_ROAD_HEIGHT = 0.15
_WALL_SIZE = (10.0, 0.2, 2.4)
_WALL_PATCH = 0.8


class _BusyTown(Town):
    """With someone who crosses the road, and a hoarding of one colour between the lane and the parked cars."""

    def __init__(self, seed, seconds):
        super().__init__(np.random.default_rng(seed), seconds)
        self.wall = self.drive.route.bent(Box(placed(22, -3, _WALL_SIZE[2] / 2), (0.7, 0.6, 0.5), _WALL_SIZE))
        self.standing = self._standing = self._standing.with_shapes([self.wall])

    def scene(self, time):
        walker = person(36, -3 + 1.4 * (time - self.drive.start_time), 0, (0.8, 0.2, 0.6), 1.8)
        return super().scene(time).with_shapes(map(self.drive.route.bent, walker))


@dataclass(frozen=True)
class MapScore:
    """Shares of the plain map's points, and how far the wall's worst patch is from its mean colour, raw and not."""

    trails_gone: float
    standing_kept: float
    raised_kept: float
    raw_wall_error: float
    wall_error: float


@dataclass(frozen=True, eq=False)
class MappedTown:
    rig: Path
    calibration: Calibration
    town: _BusyTown
    mount: Transform

    def map(self, name, **options):
        return read_cloud(
            colorize(self.rig, self.calibration, self.rig.parent / name, map_voxel=VOXEL, **options).files[-1]
        )

    def score(self):
        plain, raw_colours, fields = self.map("plain", keep_moving=True, raw_colours=True)
        clean, colours, clean_fields = self.map("clean")
        stands = self._stands(plain, fields["time"])
        kept = KDTree(clean).query(plain)[0] < np.sqrt(3) * VOXEL
        return MapScore(
            1 - np.sum(~self._stands(clean, clean_fields["time"])) / np.sum(~stands),
            kept[stands].mean(),
            kept[stands & (plain[:, 2] > _ROAD_HEIGHT)].mean(),
            self._wall_error(plain, raw_colours),
            self._wall_error(clean, colours),
        )

    def _stands(self, points, times):
        """Whether the beam that gave each point would have ended there in a town with no traffic."""
        drive, truths = self.town.drive, np.empty_like(points, dtype=float)
        instants = np.round(times / _POSE_PERIOD) * _POSE_PERIOD
        for instant in np.unique(instants):
            true, logged = _poses(drive, self.mount, instant)
            truths[instants == instant] = (true @ logged.inverse()).apply(points[instants == instant])
        eyes = drive.to_world(self.mount.translation, times)
        ranges = np.linalg.norm(truths - eyes, axis=1)
        stands = np.abs(truths[:, 2]) < _ROAD_HEIGHT / 3
        # A beam has width, and a grazing one is sensitive to its last millimetre.
        for offset in 0.02 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]):
            open_ = np.flatnonzero(~stands)
            ways = (truths[open_] + offset - eyes[open_]) / ranges[open_, None]
            ways /= np.linalg.norm(ways, axis=1, keepdims=True)
            stands[open_] = self.town.standing.cast(eyes[open_], ways).distances < ranges[open_] + _ON_SURFACE
        return stands

    def _wall_error(self, points, colours):
        local = self.town.wall.world_from_shape.inverse().apply(points)
        length, thickness, height = _WALL_SIZE
        on_face = (np.abs(local - (0, thickness / 2, 0)) < (length / 2 - 0.2, 0.08, height / 2 - 0.2)).all(axis=1)
        patches = np.unique(np.floor(local[on_face][:, ::2] / _WALL_PATCH), axis=0, return_inverse=True)[1].ravel()
        counts = np.bincount(patches)
        means = np.column_stack([np.bincount(patches, channel) / counts for channel in colours[on_face].T])
        return float(np.abs(means[counts >= 10] / colours[on_face].mean(axis=0) - 1).max())


def mapped_town(folder, seed, beams=32, scans=40, every=1, image_size=(640, 400), **lidar):
    """A drive with traffic, an exposure that swings by 22% either way, dark corners, and an INS that wanders."""
    car, town = plain_car(beams, image_size, seed, **lidar), _BusyTown(seed, scans * every * SCAN_PERIOD)
    car = replace(car, cameras={"left": car.cameras["left"]}, mounts={n: car.mounts[n] for n in ("lidar", "left")})
    write_town_drive(car, town, folder, scans, Flaws(vignetting=0.3), every=every)
    times = town.drive.start_time + np.arange(0, (scans * every + 0.5) * SCAN_PERIOD, _POSE_PERIOD)
    poses = [_poses(town.drive, car.mounts["lidar"], time)[1] for time in times]
    write_poses(folder / "poses.csv", times, poses)
    sensors = {name: {"type": kind, "data": f"rig/{name}"} for name, kind in (("lidar", "lidar"), ("left", "camera"))}
    sensors["navigation"] = {"type": "navigation", "data": "poses.csv", "frame": "lidar"}
    (folder / "rig.yaml").write_text(dump_yaml({"sensors": sensors}))
    return MappedTown(folder / "rig.yaml", true_calibration(car), town, car.mounts["lidar"])


def _poses(drive, mount, time):
    """The LiDAR's true pose, and that which the INS logs."""
    errors = _POSE_ERRORS * np.sin(2 * np.pi * (time - drive.start_time) / _POSE_ERROR_PERIOD + np.arange(6))
    true = drive.world_from_vehicle(time) @ mount
    return true, true @ Transform.from_rpy(errors[:3], errors[3:])
