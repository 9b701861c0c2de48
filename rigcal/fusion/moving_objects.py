"""Which of a scan's points are on things that move.

Earlier and later scans are witnesses: if their beams pass through a place, what this scan met there did not stay. That
is the visibility test of Removert (Kim and Kim, IROS 2020). One point's votes are noisy, and the side of a car that
slides along itself gets none. So the points above the ground are clustered, and each cluster stays or goes as a whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.fusion.beams import Beams
from rigcal.fusion.neighbours import PlacedScan
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import voxel_keys

# Metres. One point is judged for each voxel of this size.
_VOXEL = 0.3
# Metres along a beam: a return this close to a place is on its surface, and one this far beyond went through it.
_SAME_SURFACE = 0.3
_GONE_THROUGH = 0.6
# A beam that passes further above or below a place than this many metres says nothing of it.
_NEAR_MISS = 0.3
# The beams this many metres to each side must pass too, or a small error in the poses would take out every pole.
_POSE_ERROR = 0.12
# Two returns are on the road if their heights differ by less than these metres, over these metres between them.
_ROAD_RUNS = (0.0, 0.15, 6.0)
_ROAD_RISES = (0.0, 0.045, 0.3)
# A place is clear of the road from this height in metres, and this much more for each metre of range.
_CLEARANCE = 0.12
_CLEARANCE_PER_METRE = 0.003
# The furthest, in metres, that a vehicle is taken to have drawn away since a witness saw it.
_FURTHEST_ADVANCE = 12.0
# A place needs no more witnesses once this many have found its surface, and none has seen through it.
_SETTLED = 2
# Points of one object are within this many metres of each other. Height counts less, as beams are far apart in it.
_OBJECT_GAP = 0.65
_HEIGHT_WEIGHT = 0.5
# Only what is within one or two cells of this many metres from a point that seems to move is clustered.
_SEARCH_CELL = 2.5
# An object moves if this share of its judged points do.
_MOVING_SHARE = 0.35
# A mover that touches something larger goes alone if it fills this many voxels, as a person does, each with
# so many times more votes against it than for it.
_SMALLEST_PART = 8
_CLEAR_MAJORITY = 3
# What no witness finds, this many metres from a mover, is a piece of it that dark paint or a window has cut off.
_FRAGMENT_MARGIN = 1.2
# Ground points this many metres from a mover, seen from above, are its wheels or feet.
_FOOTPRINT_MARGIN = 0.45


@dataclass(frozen=True, eq=False)
class _Votes:
    """For each place, how many witnesses find a surface there, see through it, or saw a thing on its way there."""

    found: Ints
    through: Ints
    approaching: Ints
    ground: Bools

    @property
    def moving(self) -> Bools:
        return (self.through > self.found) | ((self.approaching > 0) & (self.found == 0))


class _Testimony(NamedTuple):
    """One scan's word on each place. ``shortfalls`` are the metres by which its nearest beam stops before it."""

    found: Bools
    through: Bools
    on_road: Bools
    shortfalls: Floats


def find_moving(points: Floats, witnesses: Sequence[PlacedScan]) -> Bools:
    """For (N, 3) deskewed points in their LiDAR's frame, N > 0. The witnesses furthest in time must come first."""
    _, first, voxel_of = np.unique(voxel_keys(points, _VOXEL), return_index=True, return_inverse=True)
    places = points[first].astype(np.float32)
    scan = PlacedScan(Beams(points, np.zeros_like(points)), Transform())
    votes = _count_votes(np.ascontiguousarray(places.T), scan, witnesses)
    seen_through = (votes.through > 1) & (votes.through > _CLEAR_MAJORITY * votes.found) & ~votes.ground
    moving = _moving_objects(places, ~votes.ground, votes) | _moving_parts(places, seen_through)
    moving |= _near(places, (votes.found == 0) & ~votes.ground, moving, _FRAGMENT_MARGIN)
    moving |= _near(places[:, :2], votes.ground, moving, _FOOTPRINT_MARGIN)
    return moving[voxel_of]


def _count_votes(rows: Floats, scan: PlacedScan, witnesses: Sequence[PlacedScan]) -> _Votes:
    found, through, approaching = np.zeros((3, rows.shape[1]), int)
    ground = np.zeros(rows.shape[1], bool)
    for witness in witnesses:
        asked = np.flatnonzero(((found < _SETTLED) & ~ground) | (through > 0))
        testimony = _testimony(witness, rows.take(asked, axis=1))
        found[asked] += testimony.found
        through[asked] += testimony.through
        ground[asked] |= testimony.on_road
        # The car ahead hides its own next place from every earlier scan. But it has left the place where they saw it.
        is_hidden = (testimony.shortfalls > _GONE_THROUGH) & (testimony.shortfalls < _FURTHEST_ADVANCE)
        is_hidden &= found[asked] == 0
        hidden = asked[is_hidden]
        lines = rows[:, hidden] - witness.scan_from_lidar.inverse().translation.astype(np.float32)[:, None]
        earlier_places = rows[:, hidden] - lines * (testimony.shortfalls[is_hidden] / np.linalg.norm(lines, axis=0))
        approaching[hidden] += _testimony(scan, earlier_places).through
    return _Votes(found, through, approaching, ground & (through <= _SETTLED))


def _testimony(witness: PlacedScan, rows: Floats) -> _Testimony:
    azimuths, elevations, ranges = witness.polar(rows)
    testimony = _in_column(witness.beams, azimuths, elevations, ranges)
    doubtful = np.flatnonzero(testimony.through)
    sideways = np.maximum(_POSE_ERROR / ranges[doubtful], witness.beams.step)
    for side in (-1, 1):
        beside = _in_column(witness.beams, azimuths[doubtful] + side * sideways, elevations[doubtful], ranges[doubtful])
        testimony.found[doubtful] |= beside.found
        testimony.through[doubtful] &= beside.through
    return testimony


def _in_column(beams: Beams, azimuths: Floats, elevations: Floats, ranges: Floats) -> _Testimony:
    """From just the two beams below and above each place."""
    bracket = beams.bracket(azimuths, elevations)
    overshoots = bracket.ranges - ranges
    misses = np.nan_to_num(np.abs(bracket.elevations - elevations) * ranges, nan=np.inf)
    heights = bracket.ranges * np.sin(bracket.elevations)
    runs = np.abs(bracket.ranges[1] - bracket.ranges[0])
    level = np.abs(heights[1] - heights[0]) < np.interp(runs, _ROAD_RUNS, _ROAD_RISES)
    # Towards the LiDAR's own level, whichever way up it is mounted.
    clearances = (heights[0] - ranges * np.sin(elevations)) * np.sign(heights[0])
    least_clearances = _CLEARANCE + _CLEARANCE_PER_METRE * ranges
    over_road = level & (clearances > least_clearances)
    found = (np.abs(overshoots) < _SAME_SURFACE).any(axis=0) & ~over_road
    passed = over_road | ~(overshoots <= _GONE_THROUGH).any(axis=0)
    nearest_overshoots = np.where(misses[0] < misses[1], overshoots[0], overshoots[1])
    near = misses.min(axis=0) < _NEAR_MISS
    on_road = level & (np.abs(clearances) <= least_clearances)
    through = passed & near & (nearest_overshoots > _GONE_THROUGH) & ~on_road
    return _Testimony(found, through, on_road, np.where(near & ~level, -nearest_overshoots, 0))


def _moving_objects(places: Floats, raised: Bools, votes: _Votes) -> Bools:
    suspects = places[raised & votes.moving, :2]
    around = _SEARCH_CELL * (np.indices((3, 3)).reshape(2, -1).T - 1)
    searched = np.isin(voxel_keys(places[:, :2], _SEARCH_CELL), voxel_keys(suspects[:, None] + around, _SEARCH_CELL))
    members = np.flatnonzero(raised & searched)
    objects = _clusters(places[members])
    judged = votes.moving | (votes.found > 0)
    movers = np.bincount(objects, votes.moving[members]) > _MOVING_SHARE * np.bincount(objects, judged[members])
    moving = np.zeros(len(places), bool)
    moving[members] = movers[objects]
    return moving


def _moving_parts(places: Floats, seen_through: Bools) -> Bools:
    parts = _clusters(places[seen_through])
    moving = np.zeros(len(places), bool)
    moving[seen_through] = np.bincount(parts)[parts] >= _SMALLEST_PART
    return moving


def _clusters(places: Floats) -> Ints:
    from sklearn.cluster import DBSCAN

    if not len(places):
        return np.zeros(0, int)
    return DBSCAN(_OBJECT_GAP, min_samples=1).fit_predict(places * (1, 1, _HEIGHT_WEIGHT))


def _near(places: Floats, candidates: Bools, moving: Bools, distance: float) -> Bools:
    from scipy.spatial import KDTree

    near = np.zeros(len(places), bool)
    near[candidates] = np.isfinite(KDTree(places[moving]).query(places[candidates], distance_upper_bound=distance)[0])
    return near
