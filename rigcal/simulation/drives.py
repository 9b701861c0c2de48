"""A drive down a street as files: scans with a time a point, images, and the vehicle's poses."""

from pathlib import Path
from typing import Any

import numpy as np

from rigcal.files.atomic import StrPath, write_bytes, write_text
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.progress import map_on_all_cores
from rigcal.simulation.folder import write_image
from rigcal.simulation.lidars import SCAN_PERIOD
from rigcal.simulation.motion import Drive
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import SimulatedRig
from rigcal.simulation.scene import Scene

_POSES_A_SCAN = 10


def write_drive(rig: SimulatedRig, scene: Scene, drive: Drive, folder: StrPath, scans: int, every: int = 1) -> Path:
    """Write drive.yaml and its data, and return its path. Of the LiDARs' sweeps, one in ``every`` is kept.

    The cameras fire in the middle of a sweep, as the beams point forward. Files are named by their times.
    """
    root = Path(folder)

    def record(task: tuple[int, str]) -> None:
        sweep, name = task
        rng, start = np.random.default_rng([sweep, *name.encode()]), drive.start_time + sweep * SCAN_PERIOD
        if name in rig.lidars:
            scan = rig.lidars[name].scan(scene, rig.mounts[name], rng, start_time=start, drive=drive)
            write_bytes(root / "drive" / name / f"{start:.3f}.pcd", encode_pcd(scan))
        else:
            time = start + SCAN_PERIOD / 2
            renderer = Renderer(rig.cameras[name], drive.world_from_vehicle(time) @ rig.mounts[name], scene)
            write_image(root / "drive" / name / f"{time:.3f}.jpg", renderer.picture(rng))

    tasks = [(every * index, name) for index in range(scans) for name in rig.mounts]
    list(map_on_all_cores(record, tasks, "Driving"))
    navigated = next(iter(rig.lidars))
    rows = []
    for time in drive.start_time + np.arange(scans * every * _POSES_A_SCAN + 1) * SCAN_PERIOD / _POSES_A_SCAN:
        pose = drive.world_from_vehicle(time) @ rig.mounts[navigated]
        rows.append(",".join(f"{value:.7f}" for value in (time, *pose.translation, *pose.quaternion_xyzw)))
    write_text(root / "drive" / "poses.csv", "\n".join(["time,x,y,z,qx,qy,qz,qw", *rows, ""]))
    sensors: dict[str, Any] = {
        name: {"type": "lidar" if name in rig.lidars else "camera", "data": f"drive/{name}"} for name in rig.mounts
    }
    sensors["navigation"] = {"type": "navigation", "data": "drive/poses.csv", "frame": navigated}
    write_text(root / "drive.yaml", dump_yaml({"sensors": sensors}))
    return root / "drive.yaml"
