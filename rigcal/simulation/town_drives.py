"""A drive through town as files, with what real recordings have: late stamps, rolling shutters, exposure and knocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rigcal.files.atomic import StrPath, write_bytes, write_text
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.geometry.transform import Transform, retract
from rigcal.progress import map_on_all_cores
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.folder import write_image
from rigcal.simulation.lidars import SCAN_PERIOD
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import SimulatedRig
from rigcal.simulation.towns import Town, TownDrive


@dataclass(frozen=True)
class Knock:
    """From ``seconds`` into the drive, the sensor is turned by this vector, in radians about the vehicle's axes."""

    sensor: str
    seconds: float
    rotation: tuple[float, float, float]


@dataclass(frozen=True)
class Flaws:
    """``time_offsets`` and ``readout_times`` are the true ones, by sensor. ``light`` scales every image.

    ``vignetting`` is the share of the light that an image's corners lose.
    """

    time_offsets: Mapping[str, float] = field(default_factory=dict)
    readout_times: Mapping[str, float] = field(default_factory=dict)
    knock: Knock | None = None
    point_times: bool = True
    light: float = 1
    vignetting: float = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class _RollingCamera(SimulatedCamera):
    """Its rays are in the world, each from where the camera is as its row is read."""

    drive: TownDrive
    mount: Transform
    time: float
    readout: float

    def rays(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        origins, directions = super().rays(pixels)
        times = self.time + self.readout * ((pixels[:, 1] + 0.5) / self.lens.image_size[1] - 0.5)
        turned = self.drive.turned(directions @ self.mount.rotation.T, times)
        return self.drive.to_world(self.mount.apply(origins), times), turned


def _vignetted(image: np.ndarray, loss: float) -> np.ndarray:
    """By the cosine-fourth law, for whichever field of view gives that loss."""
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in image.shape[:2])
    squares = rows[:, None] ** 2 + columns**2
    tangents_squared = squares / squares.max() * ((1 - loss) ** -0.5 - 1)
    return image / (1 + tangents_squared[..., None]) ** 2


def write_town_drive(
    rig: SimulatedRig,
    town: Town,
    folder: StrPath,
    scans: int,
    flaws: Flaws,
    name: str = "rig",
    *,
    every: int = 1,
    intrinsics: str | bool = True,
) -> Path:
    """Write NAME.yaml and the folder NAME, and return the former's path. Files are named by their stamps.

    One sweep in ``every`` is kept. The rig's ``intrinsics`` are each camera's bare lens, a file's, or none.
    """
    root, drive = Path(folder), town.drive

    def record(task: tuple[int, str]) -> None:
        sweep, sensor = task
        rng, mount = np.random.default_rng([sweep, *sensor.encode()]), rig.mounts[sensor]
        if flaws.knock and flaws.knock.sensor == sensor and sweep * SCAN_PERIOD >= flaws.knock.seconds:
            mount = retract(mount, np.array([*flaws.knock.rotation, 0, 0, 0]))
        start, offset = drive.start_time + sweep * SCAN_PERIOD, flaws.time_offsets.get(sensor, 0)
        middle = start + SCAN_PERIOD / 2
        if sensor in rig.lidars:
            scan = rig.lidars[sensor].scan(town.scene(middle), mount, rng, start_time=start, drive=drive)
            scan = replace(scan, time=scan.time - offset if flaws.point_times and scan.time is not None else None)
            write_bytes(root / name / sensor / f"{start - offset:.6f}.pcd", encode_pcd(scan))
            return
        still, readout = rig.cameras[sensor], flaws.readout_times.get(sensor, 0)
        camera = _RollingCamera(still.lens, still.glass, drive=drive, mount=mount, time=middle, readout=readout)
        image = Renderer(camera, Transform(), town.scene(middle)).picture(rng)
        if flaws.vignetting:
            image = _vignetted(image, flaws.vignetting)
        exposure = flaws.light * (0.9 + 0.2 * np.sin(0.6 * sweep))
        write_image(root / name / sensor / f"{middle - offset:.6f}.jpg", cv2.convertScaleAbs(image, alpha=exposure))

    list(
        map_on_all_cores(
            record, [(every * sweep, sensor) for sweep in range(scans) for sensor in rig.mounts], "Driving"
        )
    )
    sensors: dict[str, Any] = {lidar: {"type": "lidar", "data": f"{name}/{lidar}"} for lidar in rig.lidars}
    for sensor, camera in rig.cameras.items():
        sensors[sensor] = {"type": "camera", "data": f"{name}/{sensor}"}
        if intrinsics:
            sensors[sensor]["intrinsics"] = camera.lens.intrinsics if intrinsics is True else intrinsics
    write_text(root / f"{name}.yaml", dump_yaml({"sensors": sensors}))
    return root / f"{name}.yaml"
