"""Coloured clouds: joining them, and thinning them into a map."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigcal.arrays import Bools, Floats, Image, Ints
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import voxel_keys
from rigcal.models.scan import Scan

_BEYOND_ANY_RANGE = 1e4


@dataclass(frozen=True, eq=False)
class Cloud:
    """``rgb`` is (N, 3) bytes. ``beams`` run from the LiDAR to each point. A point that is not ``seen`` is grey."""

    scan: Scan
    rgb: Image
    beams: Floats
    seen: Bools

    def moved(self, new_from_old: Transform) -> Cloud:
        scan = replace(self.scan, points=new_from_old.apply(self.scan.points))
        return replace(self, scan=scan, beams=self.beams @ new_from_old.rotation.T.astype(np.float32))

    def select(self, which: Bools | Ints) -> Cloud:
        return Cloud(self.scan.select(which), self.rgb[which], self.beams[which], self.seen[which])


def joined(clouds: Sequence[Cloud]) -> Cloud:
    """A field that only some of the clouds have is zero in the others."""
    fields: dict[str, Any] = {}
    for name in vars(clouds[0].scan):
        parts = [getattr(cloud.scan, name) for cloud in clouds]
        if any(part is not None for part in parts):
            pairs = zip(parts, clouds, strict=True)
            fields[name] = np.concatenate([np.zeros(len(c.rgb), np.uint8) if p is None else p for p, c in pairs])
    others = (np.concatenate([getattr(cloud, name) for cloud in clouds]) for name in ("rgb", "beams", "seen"))
    return Cloud(Scan(**fields), *others)


def thinned(cloud: Cloud, voxel: float) -> Cloud:
    """One point a voxel: of those seen, or else of all, the one measured from nearest, which is surest."""
    return cloud.select(voxel_winners(cloud, voxel_keys(cloud.scan.points, voxel)))


def voxel_winners(cloud: Cloud, keys: Ints) -> Ints:
    """The points that ``thinned`` keeps, in the order of their voxels' ``keys``."""
    # Thinned clouds are sorted already, and a stable sort only has to merge them.
    order = np.argsort(keys, kind="stable")
    opens = np.diff(keys[order], prepend=keys[order[:1]] - 1) != 0
    voxel_of = np.cumsum(opens) - 1
    ranges = np.sqrt(np.einsum("ni,ni->n", cloud.beams, cloud.beams))
    ranks = (ranges + _BEYOND_ANY_RANGE * ~cloud.seen)[order]
    best = np.flatnonzero(ranks == np.minimum.reduceat(ranks, np.flatnonzero(opens))[voxel_of])
    return order[best[np.diff(voxel_of[best], prepend=-1) != 0]]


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
