"""Reading a cloud with its colours, which a LiDAR source leaves behind."""

from pathlib import Path

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.sensors.lidars.cloud_formats import read_las
from rigcal.sensors.lidars.pcd import read_pcd
from rigcal.sensors.lidars.ply import read_ply

_READERS = {".ply": read_ply, ".pcd": read_pcd, ".las": read_las, ".laz": read_las}
_CHANNELS = ("red", "green", "blue")


def read_coloured(path: Path) -> tuple[Floats, Image] | None:
    """Finite points and their red, green and blue bytes; None for a file that holds no colours."""
    reader = _READERS.get(path.suffix.lower())
    fields = reader(path) if reader else {}
    packed = next((fields[name] for name in ("rgb", "rgba") if name in fields), None)
    if not set("xyz") <= set(fields):
        return None
    if packed is not None and packed.ndim == 1 and packed.itemsize == 4:
        rgb = np.ascontiguousarray(packed).view(np.uint8).reshape(-1, 4)[:, 2::-1]
    elif set(_CHANNELS) <= set(fields):
        levels = np.column_stack([fields[name] for name in _CHANNELS])
        rgb = (levels // 256 if levels.max(initial=0) > 255 else levels).astype(np.uint8)
    else:
        return None
    points = np.column_stack([fields[axis] for axis in "xyz"]).astype(float)
    finite = np.isfinite(points).all(axis=1)
    return points[finite], rgb[finite]
