"""How two calibrations differ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import rms
from rigcal.errors import InputError
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.models.optics.camera import pixel_grid

_RANGES = (10.0, 50.0)


@dataclass(frozen=True)
class Difference:
    """``poses`` holds each shared frame's change in ``root``: the angle in radians, then the distance in metres.

    ``pixels`` holds, for a camera and a frame, how far that frame's points move in the image: RMS at 10 and 50 m.
    With the camera itself as the frame, that is the change of its intrinsics alone.
    """

    root: str
    poses: Mapping[str, tuple[float, float]]
    pixels: Mapping[tuple[str, str], tuple[float, float]]
    range_offsets: Mapping[str, float]
    time_offsets: Mapping[str, float]
    only_in_first: tuple[str, ...]
    only_in_second: tuple[str, ...]


def diff(first: Calibration | StrPath, second: Calibration | StrPath) -> Difference:
    """Offsets are the second's less the first's."""
    a, b = as_calibration(first), as_calibration(second)
    shared = [frame for frame in a.tree.frames if frame in b.tree.frames]
    if not shared:
        raise InputError(
            f"The two calibrations share no frame: one has {', '.join(a.tree.frames)}, the other "
            f"{', '.join(b.tree.frames)}. Give their frames the same names."
        )
    root = shared[0]
    lidars = [name for name in shared if name in a.lidars or name in b.lidars]
    cameras = [n for n in a.cameras if n in b.cameras and a.cameras[n].image_size == b.cameras[n].image_size]
    return Difference(
        root,
        {frame: a.transform(root, frame).difference(b.transform(root, frame)) for frame in shared[1:]},
        {
            (camera, frame): (_moved(a, b, camera, frame, _RANGES[0]), _moved(a, b, camera, frame, _RANGES[1]))
            for camera in cameras
            for frame in dict.fromkeys([camera, *(lidars or [root])])
        },
        {name: b.lidar(name).range_offset - a.lidar(name).range_offset for name in lidars},
        {n: b.time_offsets.get(n, 0) - a.time_offsets.get(n, 0) for n in {**a.time_offsets, **b.time_offsets}},
        tuple(frame for frame in a.tree.frames if frame not in shared),
        tuple(frame for frame in b.tree.frames if frame not in shared),
    )


def _moved(a: Calibration, b: Calibration, name: str, frame: str, distance: float) -> float:
    camera = a.camera(name)
    pixels = pixel_grid(camera.image_size, 25).reshape(-1, 2)
    points = camera.ray_origins(pixels) + distance * camera.unproject(pixels)
    landed = b.camera(name).project((b.transform(name, frame) @ a.transform(frame, name)).apply(points))
    moves = np.linalg.norm(landed - pixels, axis=1)
    return rms(moves[np.isfinite(moves)]) if np.isfinite(moves).any() else np.inf
