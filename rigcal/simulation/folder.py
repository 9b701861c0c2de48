"""A simulated recording as files, laid out as a user's would be."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Image
from rigcal.files.atomic import StrPath, write_bytes, write_text
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.progress import map_on_all_cores, track
from rigcal.sensors.cameras.images import encode_image
from rigcal.simulation.capture import Capture
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import SimulatedRig

TRUTH_HEADER = "# What the simulator used. Each matrix takes points in the sensor's frame to the vehicle's.\n"


def write_capture(
    capture: Capture, folder: StrPath, *, images: bool = False, rename: Mapping[str, str] | None = None
) -> Path:
    """Write scans, corner tables or rendered images, truth.yaml and rig.yaml, and return the last one's path.

    ``rename`` files a view's scans under another view's name, which is how pairs get swapped.
    """
    root, rig = Path(folder), capture.rig
    for view in track(capture.views, "Writing scans"):
        for name, scan in view.scans.items():
            # Views pair by the number in their names, so the scans carry no clock.
            content = encode_pcd(replace(scan, time=None))
            write_bytes(root / name / f"{(rename or {}).get(view.name, view.name)}.pcd", content)
    sensors: dict[str, Any] = {name: {"type": "lidar", "data": name} for name in rig.lidars}
    for name, camera in rig.cameras.items():
        source = write_images(capture, name, root) if images else _write_corners(capture, name, root)
        model = {"intrinsics": camera.lens.intrinsics} if camera.known else {}
        sensors[name] = {"type": "camera", **source, **model, **({"model": "windshield"} if camera.glass else {})}
    targets = [board.target for board in capture.boards]
    write_text(root / "truth.yaml", TRUTH_HEADER + dump_yaml(_truth(rig)))
    write_text(root / "rig.yaml", dump_yaml({"target": targets if targets[1:] else targets[0], "sensors": sensors}))
    return root / "rig.yaml"


def write_image(path: Path, image: Image) -> None:
    write_bytes(path, encode_image(path.suffix, image))


def write_images(capture: Capture, name: str, root: Path) -> dict[str, Any]:
    renderer = Renderer(capture.rig.cameras[name], capture.rig.mounts[name], capture.scene)

    def write(index: int) -> None:
        view, rng = capture.views[index], np.random.default_rng([capture.seed, index, *name.encode()])
        write_image(root / name / f"{view.name}.jpg", renderer.picture(rng, view.props))

    seen = [index for index, view in enumerate(capture.views) if name in view.corners]
    list(map_on_all_cores(write, seen, f"Rendering {name}"))
    return {"data": name}


def _write_corners(capture: Capture, name: str, root: Path) -> dict[str, Any]:
    rows = [
        f"{view.name},{corner},{u:.4f},{v:.4f}\n"
        for view in capture.views
        if name in view.corners
        for corner, (u, v) in zip(view.corners[name].ids, view.corners[name].pixels, strict=True)
    ]
    write_text(root / f"{name}.csv", "view,corner,u,v\n" + "".join(rows))
    return {"data": f"{name}.csv", "image_size": list(capture.rig.cameras[name].lens.image_size)}


def _truth(rig: SimulatedRig) -> dict[str, Any]:
    return {
        "vehicle_from_sensor": {name: mount.matrix.tolist() for name, mount in rig.mounts.items()},
        "range_offsets": {name: lidar.range_offset for name, lidar in rig.lidars.items()},
        "lenses": {name: camera.lens.intrinsics for name, camera in rig.cameras.items()},
    }
