"""Coloured clouds: joining them, and thinning them into a map."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.scan import Scan


@dataclass(frozen=True, eq=False)
class Cloud:
    """``rgb`` is (N, 3) bytes. ``ranges`` is how far each point was from its LiDAR."""

    scan: Scan
    rgb: Image
    ranges: Floats

    def moved(self, new_from_old: Transform) -> Cloud:
        return replace(self, scan=replace(self.scan, points=new_from_old.apply(self.scan.points)))

    def select(self, which: Ints) -> Cloud:
        return Cloud(self.scan.select(which), self.rgb[which], self.ranges[which])


def joined(clouds: Sequence[Cloud]) -> Cloud:
    """A field that only some of the clouds have is zero in the others."""
    fields: dict[str, Any] = {}
    for name in vars(clouds[0].scan):
        parts = [getattr(cloud.scan, name) for cloud in clouds]
        if any(part is not None for part in parts):
            pairs = zip(parts, clouds, strict=True)
            fields[name] = np.concatenate([np.zeros(len(c.rgb), np.uint8) if p is None else p for p, c in pairs])
    rgb, ranges = (np.concatenate([getattr(cloud, name) for cloud in clouds]) for name in ("rgb", "ranges"))
    return Cloud(Scan(**fields), rgb, ranges)


def thinned(cloud: Cloud, voxel: float) -> Cloud:
    """One point a voxel: the one measured from nearest, whose place and colour are surest."""
    nearest_first = np.argsort(cloud.ranges, kind="stable")
    return cloud.select(nearest_first[one_per_voxel(cloud.scan.points[nearest_first], voxel)])


def voxel_map(clouds: Iterable[Cloud], voxel: float) -> Cloud:
    """Clouds in one frame, at least one, thinned as they come: memory follows the map's size, not the drive's."""
    pending: list[Cloud] = []
    waiting = 0
    for cloud in clouds:
        pending.append(cloud)
        waiting += len(cloud.rgb)
        if waiting > max(len(pending[0].rgb), 500_000):
            pending, waiting = [thinned(joined(pending), voxel)], 0
    return thinned(joined(pending), voxel)
