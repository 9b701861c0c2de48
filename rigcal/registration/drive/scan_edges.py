"""Where a scan's range jumps: the outlines of things, as the LiDAR saw them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints

MIN_POINTS = 100
# A jump in range is at least this many metres and this share of the range, and so many times the step before it.
MIN_JUMP = 0.4
MIN_JUMP_SHARE = 0.04
_JUMP_OVER_SLOPE = 4.0
# Scan lines farther apart than this place an edge between them too poorly.
MAX_LINE_GAP = np.radians(0.7)
_SPACING_SAMPLES = 500
_SPACING_NEIGHBOURS = 24


@dataclass(frozen=True, eq=False)
class ScanEdges:
    """Each edge lies beside the point ``indices``, half a step past it, away from its neighbour ``inner``."""

    indices: Ints
    inner: Ints


def depth_edges(points: Floats) -> ScanEdges:
    """Foreground points whose neighbour to one side is far behind, or missing. It needs no rings, nor any order."""
    if len(points) < MIN_POINTS:
        return ScanEdges(np.zeros(0, int), np.zeros(0, int))
    ranges = np.linalg.norm(points, axis=1)
    tree, angles = _by_angles(points)
    step, line_gap = _spacing(tree, angles)
    found = []
    for offset in [(step, 0.0), (0.0, line_gap)][: 1 + (line_gap < MAX_LINE_GAP)]:
        # The search stops just short of the point itself.
        reach = 1.3 * max(offset)
        before, after = (
            tree.query(angles + 1.35 * sign * np.array(offset), distance_upper_bound=reach)[1] for sign in (-1, 1)
        )
        for inner, outer in ((before, after), (after, before)):
            is_edge = _jumps(ranges, inner, outer, missing_counts=offset[1] == 0)
            found.append((np.flatnonzero(is_edge), inner[is_edge]))
    return ScanEdges(*map(np.concatenate, zip(*found, strict=True)))


def line_gap_of(points: Floats) -> float:
    """The usual angle between a scan's lines."""
    return _spacing(*_by_angles(points))[1] if len(points) >= MIN_POINTS else np.pi


def _by_angles(points: Floats) -> tuple[KDTree, Floats]:
    """Azimuth and elevation, with the seam away from most of the points."""
    x, y, z = points.T
    heading = np.arctan2(y.sum(), x.sum())
    angles = np.column_stack([(np.arctan2(y, x) - heading + np.pi) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    return KDTree(angles, balanced_tree=False, compact_nodes=False), angles


def _jumps(ranges: Floats, inner: Ints, outer: Ints, missing_counts: bool) -> Bools:
    """A missing neighbour has the index past the last. Above the top line all are missing, and that is no edge."""
    padded = np.append(ranges, np.inf)
    slope, jump = np.abs(padded[inner] - ranges), padded[outer] - ranges
    least = np.maximum(MIN_JUMP, MIN_JUMP_SHARE * ranges)
    return (
        (slope < least / 2)
        & (jump > np.maximum(least, _JUMP_OVER_SLOPE * slope))
        & (np.isfinite(jump) | missing_counts)
    )


def _spacing(tree: KDTree, angles: Floats) -> tuple[float, float]:
    """The usual angle to the next point along a scan line, and to the next line."""
    samples = angles[:: len(angles) // _SPACING_SAMPLES + 1]
    offsets = np.abs(angles[tree.query(samples, _SPACING_NEIGHBOURS)[1][:, 1:]] - samples[:, None])
    sideways = offsets[..., 0] > 2 * offsets[..., 1]
    step = np.median(np.where(sideways, offsets[..., 0], np.pi).min(axis=1))
    line_gap = np.median(np.where(offsets[..., 1] > offsets[..., 0], offsets[..., 1], np.pi).min(axis=1))
    return float(np.clip(step, 1e-4, 0.02)), float(max(line_gap, 1e-4))
