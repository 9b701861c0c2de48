"""A scan as rays and ranges, and the scan lines in a part of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints, cross, unit
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.lidar import nearest_beam
from rigcal.models.scan import Scan

MIN_RANGE = 0.05
# Half the spacing of the densest beams on the market.
_LINE_GAP = np.radians(0.05)
_WIDEST_STEP = np.radians(1.5)
MAX_LINE_WIDTH = np.radians(0.2)
# The spin axis is voted on by so many rays, thinned to this angle, each with its chords to so many neighbours.
MIN_AXIS_RAYS = 30
_AXIS_VOTERS = 400
_RAY_CELL = 1.5e-3
_AXIS_NEIGHBOURS = 16
_AXIS_TRIALS = 300
# In radians from square to the axis: the most that one vote costs, and the chords that each refit keeps.
MAX_VOTE_TILT = 0.03
_CHORD_TILTS = (0.1, 0.05, 0.02)
# As shares of the lines' spacing: how far off a return still belongs to one, and how thin they are.
_LINE_GATE = 0.4
MAX_LINE_SHARE = 0.12


class RangeScan:
    def __init__(self, scan: Scan) -> None:
        points = np.asarray(scan.points, dtype=float).reshape(-1, 3)
        ranges = np.sqrt(np.einsum("ni,ni->n", points, points))
        real = np.isfinite(ranges) & (ranges > MIN_RANGE)
        kept = slice(None) if real.all() else real
        self.points: Floats = points[kept]
        self.ranges: Floats = ranges[kept]
        self.ring = None if scan.ring is None else scan.ring[kept]
        self.intensity = None if scan.intensity is None else scan.intensity[kept]
        self.rays = self.points / self.ranges[:, None]

    def axes(self) -> Iterator[Floats]:
        """What the LiDAR may spin about, the likeliest and cheapest first."""
        yield np.array([0.0, 0.0, 1.0])
        yield from self._estimated_axes

    @cached_property
    def _estimated_axes(self) -> list[Floats]:
        """The chord between two neighbours on one scan line is square to the spin axis."""
        random = np.random.default_rng(0)
        rays = self.rays[one_per_voxel(self.rays, _RAY_CELL)]
        if len(rays) < MIN_AXIS_RAYS:
            return []
        sample = rays[random.permutation(len(rays))[:_AXIS_VOTERS]]
        tree = KDTree(rays, balanced_tree=False, compact_nodes=False)
        neighbours = tree.query(sample, _AXIS_NEIGHBOURS + 1)[1][:, 1:]
        chords = rays[neighbours] - sample[:, None]
        first, second = (
            chords[
                random.integers(len(sample), size=_AXIS_TRIALS),
                random.integers(_AXIS_NEIGHBOURS // 2, size=_AXIS_TRIALS),
            ]
            for _ in "ab"
        )
        guesses = np.vstack([np.eye(3), np.nan_to_num(unit(np.cross(first, second)), nan=3**-0.5)])
        directions = unit(chords).reshape(-1, 3)
        # Each sampled return has one vote, so that dense columns do not outvote the lines.
        tilts = np.abs(guesses @ directions.T).reshape(len(guesses), len(sample), -1).min(axis=2)
        axis = guesses[np.argmin(np.minimum(tilts, MAX_VOTE_TILT).sum(axis=1))]
        for tolerance in _CHORD_TILTS:
            along = chords.reshape(-1, 3)[np.abs(directions @ axis) < tolerance]
            axis = np.linalg.eigh(along.T @ along)[1][:, 0]
        return [axis * np.sign(axis[np.abs(axis).argmax()])]


@dataclass(frozen=True, eq=False)
class ScanLines:
    """Each return's line (-1 for none that crosses the patch), and its azimuth about ``axis`` from ``ahead``."""

    axis: Floats
    ahead: Floats
    line: Ints
    azimuth: Floats
    step: float


def azimuths(rays: Floats, axis: Floats, ahead: Floats) -> Floats:
    return np.arctan2(rays @ cross(axis, ahead), rays @ ahead)


def find_scan_lines(sweep: RangeScan, indices: Ints, on_patch: Bools) -> ScanLines | None:
    """The lines that cross a patch, or None where the returns are scattered, as a solid-state LiDAR's are.

    They are told apart on the patch alone: lasers sit off the origin, so a line's elevation changes with range.
    """
    rays = sweep.rays.take(indices, axis=0)
    for axis in sweep.axes():
        elevation = np.arcsin((rays @ axis).clip(-1, 1))
        line = None if sweep.ring is None else _lines_by_ring(sweep.ring[indices], elevation, on_patch)
        line = _lines_by_elevation(elevation, on_patch) if line is None else line
        if line is None:
            continue
        middle = on_patch @ rays
        # Azimuths count from the patch, which puts the seam behind the LiDAR.
        ahead = unit(middle - (middle @ axis) * axis)
        azimuth = azimuths(rays, axis, ahead)
        step = _firing_step(line[on_patch], azimuth[on_patch])
        if step:
            return ScanLines(axis, ahead, line, azimuth, step)
    return None


def _lines_by_ring(ring: Ints, elevation: Floats, on_patch: Bools) -> Ints | None:
    line = np.searchsorted(np.unique(ring), ring)
    patch_lines, patch_elevations = line[on_patch], elevation[on_patch]
    counts = np.bincount(patch_lines)
    levels = np.bincount(patch_lines, patch_elevations) / np.maximum(counts, 1)
    return line if _are_lines(levels[counts > 0], patch_elevations - levels[patch_lines]) else None


def _lines_by_elevation(elevation: Floats, on_patch: Bools) -> Ints | None:
    ordered = np.sort(elevation[on_patch])
    labels = np.concatenate([[0], np.cumsum(np.diff(ordered) > _LINE_GAP)])
    levels = np.bincount(labels, ordered) / np.bincount(labels)
    if not _are_lines(levels, ordered - levels[labels]):
        return None
    line = nearest_beam(levels, elevation)
    spacing = np.diff(levels)
    gates = _LINE_GATE * np.minimum(np.append(spacing, spacing[-1]), np.append(spacing[0], spacing))
    return np.where(on_patch | (np.abs(elevation - levels[line]) < gates[line]), line, -1)


def _are_lines(levels: Floats, deviations: Floats) -> bool:
    """Lines are thin against their spacing, and hold several returns each."""
    if len(levels) < 2 or len(deviations) < 4 * len(levels):
        return False
    spacing = (levels.max() - levels.min()) / (len(levels) - 1)
    return bool(deviations @ deviations / len(deviations) < min(MAX_LINE_SHARE * spacing, MAX_LINE_WIDTH) ** 2)


def _firing_step(line: Ints, azimuth: Floats) -> float | None:
    """The mean length of the gap that an edge falls into. Long gaps catch more edges, and so count for more.

    That also serves dual returns and stacked scans, whose gaps are uneven or nil.
    """
    keys = np.sort(azimuth + 10.0 * line)
    gaps = keys[1:] - keys[:-1]
    gaps = np.sort(gaps[(gaps > 1e-7) & (gaps < _WIDEST_STEP)])
    if len(gaps) < 4:
        return None
    covered = np.cumsum(gaps)
    # A gap of twice the usual is a lost return.
    gaps = gaps[gaps < 1.7 * gaps[np.searchsorted(covered, 0.4 * covered[-1])]]
    return float(gaps @ gaps / gaps.sum())
