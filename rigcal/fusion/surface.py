"""The surface that a scan samples, rebuilt from the LiDAR's own point of view.

The scan is cut into columns one firing wide. Within a column each point either joins the next one above it, as on a
wall or on slanted ground, or stands at an edge, past which its surface may reach almost to the next beam. Only the
points' directions are used, so it needs no ring field, no order and no model of the sensor.
"""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, Ints

# Metres along a ray that are put down to noise and roughness.
ROUGHNESS = 0.08
_FINEST_STEP = np.radians(0.08)
_COARSEST_STEP = np.radians(3)
# The firing step is this many times the finest at which this share of the cells have a filled neighbour.
_STEP_MARGIN = 1.15
MIN_FILLED = 0.85
_SAMPLED_CELLS = 4000
# Two samples are of neighbouring beams within this many usual gaps.
MAX_BEAM_GAPS = 2.5
# Along a plane, the slope of nearness changes by under this share from one gap to the next.
MAX_BEND = 0.1


@dataclass(frozen=True, eq=False)
class Surface:
    """Strips, ``step`` radians wide, through the scan's points ``samples``.

    ``joined[i]`` says that a strip runs from sample i to sample i + 1. Further strips run from the samples
    ``edges`` by the (3, E) vectors ``overhangs``, of which at most the shares ``limits`` can be solid.
    """

    step: float
    samples: Ints
    joined: Bools
    edges: Ints
    overhangs: Floats
    limits: Floats | float = 1.0


def spherical(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Azimuth, elevation and nearness (one over the range) of (3, N) points."""
    x, y, z = rows
    level = x * x + y * y
    return np.arctan2(y, x), np.arctan2(z, np.sqrt(level)), 1 / np.sqrt(level + z * z + 1e-6)


def rebuild_surface(rows: Floats) -> Surface:
    """From (3, N) points in the LiDAR's frame, N > 0."""
    azimuth, elevation, nearness = spherical(rows)
    across, up = azimuth - azimuth.min(), elevation - elevation.min()
    step = firing_step(across, up)
    samples, column, row = nearest_in_cells(across, up, nearness, step)
    gaps = np.diff(elevation[samples])
    gaps_below, gaps_above, adjacent = _beam_gaps(gaps, column, row, step)
    near = nearness[samples]
    joined = adjacent & _continuous(near, np.maximum(gaps, step / 2), adjacent)
    # Of two neighbours that are not joined, only the nearer can stand in front of anything.
    tops = np.flatnonzero(np.append(~joined & (~adjacent | (near[:-1] > near[1:])), True))
    bottoms = np.flatnonzero(np.append(True, ~joined & (~adjacent | (near[1:] > near[:-1]))))
    edges = np.concatenate([tops, bottoms])
    angles = np.concatenate([gaps_above[tops], -gaps_below[bottoms]])
    heading, pitch = azimuth[samples[edges]], elevation[samples[edges]] + angles / 2
    upwards = np.array([-np.sin(pitch) * np.cos(heading), -np.sin(pitch) * np.sin(heading), np.cos(pitch)])
    return Surface(step, samples, joined, edges, (upwards * angles / near[edges]).astype(np.float32))


def _cells(across: Floats, up: Floats, step: float) -> tuple[Ints, int, int]:
    """Each point's cell, counted up one column after another; the cells in a column; and all cells."""
    height, width = int(up.max() / step) + 2, int(across.max() / step) + 3
    return (across / step).astype(np.int32) * height + (up / step).astype(np.int32), height, height * width


def firing_step(across: Floats, up: Floats) -> float:
    """The finest grid in which the points form unbroken rows."""
    fine, coarse = float(_FINEST_STEP), float(_COARSEST_STEP)
    for _ in range(6):
        step = (fine * coarse) ** 0.5
        cells, height, count = _cells(across, up, step)
        filled = np.zeros(count, bool)
        filled[cells] = True
        if filled[cells[:: 1 + len(cells) // _SAMPLED_CELLS] + height].mean() > MIN_FILLED:
            coarse = step
        else:
            fine = step
    return _STEP_MARGIN * coarse


def nearest_in_cells(across: Floats, up: Floats, nearness: Floats, step: float) -> tuple[Ints, Ints, Ints]:
    """The nearest point of every filled cell, with its column and row."""
    cells, height, count = _cells(across, up, step)
    nearest = np.zeros(count, np.float32)
    np.maximum.at(nearest, cells, nearness)
    winners = np.flatnonzero(nearness == nearest.take(cells))
    owner = np.empty(count, np.intp)
    owner[cells[winners]] = winners
    filled = np.flatnonzero(nearest > 0)
    column = filled // height
    return owner[filled], column, filled - column * height


def _beam_gaps(gaps: Floats, column: Ints, row: Ints, step: float) -> tuple[Floats, Floats, Bools]:
    """The angle from each sample to the beam below and above, and whether the next sample is that beam's."""
    stacked = column[1:] == column[:-1]
    logs = np.log(np.maximum(gaps, step / 2)) * stacked

    def usual(rows: Ints) -> Floats:
        count = np.bincount(rows, stacked, row.max() + 1)
        return np.where(count > 0, np.exp(np.bincount(rows, logs, len(count)) / np.maximum(count, 1)), np.nan)

    below, above = usual(row[1:]), usual(row[:-1])
    # The outermost beams have a neighbour on one side only.
    below, above = (
        np.nan_to_num(np.where(np.isnan(gaps_here), other, gaps_here), nan=step).astype(np.float32)[row]
        for gaps_here, other in ((below, above), (above, below))
    )
    adjacent = stacked & (gaps < MAX_BEAM_GAPS * above[:-1])
    np.minimum(below[1:], gaps, out=below[1:], where=adjacent)
    np.minimum(above[:-1], gaps, out=above[:-1], where=adjacent)
    return below, above, adjacent


def _continuous(nearness: Floats, gaps: Floats, adjacent: Bools) -> Bools:
    """Whether each sample lies on one surface with the next. Along a plane, nearness changes steadily with angle."""
    slopes = np.diff(nearness) / gaps
    # What noise does to a slope, and the slope of a surface that is 45 degrees from facing the LiDAR.
    noise, mild = ROUGHNESS * nearness[1:] * nearness[:-1] / gaps, np.minimum(nearness[1:], nearness[:-1])
    straight = adjacent[1:] & adjacent[:-1] & (np.abs(np.diff(slopes)) < MAX_BEND * np.abs(slopes[1:]) + noise[1:])
    planar = np.zeros(len(slopes), bool)
    planar[1:] |= straight
    planar[:-1] |= straight
    # Where ground meets a wall, the next point comes sooner than the plane would have it.
    corner = np.zeros(len(slopes), bool)
    corner[1:] |= planar[:-1] & (slopes[:-1] < slopes[1:]) & (slopes[1:] < 0)
    corner[:-1] |= planar[1:] & (slopes[1:] > slopes[:-1]) & (slopes[:-1] > 0)
    return planar | corner | (np.abs(slopes) < 2 * mild + noise)
