"""Where the beam leaves a flat patch: the ends of scan lines, or the fringe of a scattered cloud."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints, cross, unit
from rigcal.geometry.voxels import one_per_voxel, voxel_numbers
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.sweep import ScanLines, azimuths
from rigcal.targets.in_scans.window import PlaneWindow

# A weak return from a dark square can read this much too far.
_DARK_ERROR = 0.12
# Against an empty background, the returns within this many cells of an edge may read short. They hide nothing.
MIXED_RIM = 1.5
# The returns after a line's end that tell what lies beyond it.
_LOOK_AHEAD = np.arange(4)
# The field of view has ended where no line has a return for so many firing steps.
_CLEAR_STEPS = 12
_CELLS_ACROSS = 35
# In cells: the empty rim around a raster of the plane, and how far around a dark square its fringe lies.
_RASTER_RIM = 2
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
# A square on its corner spans this many of its sides.
_DIAGONAL = 1.42
# A short line's two ends face apart at this cosine, within this share of the short side, and these metres abreast.
_OPPOSED = -0.9
_SLENDER = 0.15
_ABREAST = 0.01
MAX_SLENDER_POINTS = 1000
# In firing steps: a gap that ends a line, one that leaves a return alone, and the rounding of a return's place.
_END_GAP = 2.5
_LONE_GAP = 4.5
_ROUNDING = 0.05
# Returns within this many metres of each other are one.
_SAME_RETURN = 5e-4
# A return of a scattered cloud is on its fringe if so many neighbours leave this angle open.
MIN_FRINGE_POINTS = 20
_FRINGE_NEIGHBOURS = 16
_FRINGE_OPENING = np.radians(125)


@dataclass(frozen=True, eq=False)
class EdgePoints:
    """In a window's plane: an edge is crossed somewhere along ``steps``, which point outwards and centre on ``xy``.

    ``blocked`` counts the ends that were no edge point, because something stood in front or the plane went on.
    """

    xy: Floats
    steps: Floats
    blocked: int = 0

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def outwards(self) -> Floats:
        return unit(self.steps)

    def slender(self, shape: BoardShape) -> Bools:
        """Which edge points are the two ends of a very short line: across a stand, or else across a corner."""
        if len(self) > MAX_SLENDER_POINTS:
            return np.zeros(len(self), bool)
        across = self.outwards[:, ::-1] * (-1, 1)
        behind, aside = ((self.xy * way).sum(axis=1)[:, None] - way @ self.xy.T for way in (self.outwards, across))
        opposed = self.outwards @ self.outwards.T < _OPPOSED
        return (opposed & (behind > 0) & (behind < _SLENDER * shape.scale) & (np.abs(aside) < _ABREAST)).any(axis=1)

    def select(self, which: Bools | Ints | slice) -> EdgePoints:
        return EdgePoints(self.xy[which], self.steps[which], self.blocked)


def find_edge_points(window: PlaneWindow, shape: BoardShape) -> EdgePoints:
    return _fringe(window, shape) if window.lines is None else _line_ends(window, window.lines, shape)


def _line_ends(window: PlaneWindow, lines: ScanLines, shape: BoardShape) -> EdgePoints:
    """The ends that the beam meets as it sweeps forth, and then those as it sweeps back."""
    # One sorted key holds all lines, far apart, in units of the firing step. Each is in it twice: once for each sense.
    count, starts = len(lines.line), 10.0 * lines.line
    key = np.concatenate([starts + lines.azimuth, starts + (starts.max() + 20) - lines.azimuth]) / lines.step
    order = np.argsort(key)
    returns = order % count
    on, off = order[window.on_plane[returns]], order[(~window.on_plane & (lines.line >= 0))[returns]]
    on_keys = np.concatenate([[-np.inf], key[on], [np.inf]])
    off_keys = np.concatenate([key[off], _LOOK_AHEAD + np.inf])
    off_depths = np.concatenate([window.depth[off % count], _LOOK_AHEAD + np.nan])

    gaps = on_keys[1:] - on_keys[:-1]
    # A lone return is a stray, or a stand.
    is_end = (gaps[1:] > _END_GAP) & (gaps[:-1] < _LONE_GAP)
    ends, gaps = on[is_end], gaps[1:][is_end]
    clear_keys = off_keys[np.abs(off_depths) > _DARK_ERROR]
    returns_in_gap = clear_keys.searchsorted(key[ends] + gaps) - clear_keys.searchsorted(key[ends] + _ROUNDING)
    lengths = gaps * lines.step * window.sweep.ranges[window.indices[ends % count]]
    ends = ends[(returns_in_gap >= 2) | (lengths > shape.longest_dark)]
    end_keys, senses, ends = key[ends], 1 - 2 * (ends // count), ends % count

    ahead = off_keys.searchsorted(end_keys + _ROUNDING)[:, None] + _LOOK_AHEAD
    distances, depths = off_keys[ahead] - end_keys[:, None], off_depths[ahead]
    # An object in front may shade a few firings before it gives a return.
    hidden = ((depths < 0) & (distances < [_LONE_GAP, _END_GAP, 0, 0])).any(axis=1)
    mixed = _mixed_pixels(distances, depths, 2 * window.tolerance)

    rays, xy = window.sweep.rays[window.indices[ends]], window.xy[ends]
    steps = window.meet(rays + cross(lines.axis, rays) * (senses * lines.step * (1 + mixed))[:, None]) - xy
    blocked = hidden | (np.abs(xy + 2 * steps) > window.half).any(axis=1)
    unseen = distances[:, 0] > _END_GAP
    for sense in set(senses[unseen].tolist()):
        this_way = senses == sense
        unseen[this_way] &= _at_limit_of_view(sense, window, lines, sense * lines.azimuth[ends[this_way]])
    keep = ~(blocked | unseen)
    return EdgePoints((xy + steps / 2)[keep], steps[keep], int(np.count_nonzero(blocked)))


def _mixed_pixels(distances: Floats, depths: Floats, least_jump: float) -> Ints:
    """How many returns after each end float alone between the board and a smooth background. The edge is among them."""
    jumps = depths[:, 1:] - depths[:, :-1]
    lands = (jumps[:, :2] > np.maximum(least_jump, 3 * np.abs(jumps[:, 1:]))) & (distances[:, 2:] < [3.5, 4.5])
    two = lands[:, 1] & (np.abs(jumps[:, 0]) > least_jump) & (depths[:, 0] < depths[:, 2] - least_jump)
    return np.where(lands[:, 0], 1, 2 * two)


def _at_limit_of_view(sense: int, window: PlaneWindow, lines: ScanLines, end_azimuths: Floats) -> Bools:
    """The field of view ends where every line stops at once, also those that miss the patch."""
    last = (sense * lines.azimuth).max()
    at_last = end_azimuths > last - 1.5 * lines.step
    if not at_last.any():
        return at_last
    # Only a thin slice of the scan can lie that near in azimuth, and an arctangent of all of it is slow.
    onwards = np.cos(last) * sense * cross(lines.axis, lines.ahead) - np.sin(last) * lines.ahead
    is_near = np.abs(window.sweep.rays @ onwards) < _CLEAR_STEPS * lines.step
    is_near[window.indices[window.on_plane]] = False
    past = (sense * azimuths(window.sweep.rays.compress(is_near, axis=0), lines.axis, lines.ahead) - last) / lines.step
    return at_last & (np.abs(past) < 2).any() & ~((past > 2) & (past < _CLEAR_STEPS)).any()


def point_spacing(window: PlaneWindow) -> float:
    """The side of the square that holds one distinct return on the plane, on average."""
    xy = window.xy[window.on_plane]
    xy = xy[one_per_voxel(xy, _SAME_RETURN)]
    side = max(float(np.sqrt(12 * xy.std(axis=0).prod() * 8 / len(xy))), 1e-3)
    counts = np.bincount(voxel_numbers(xy, side))
    return side / float(np.sqrt(np.percentile(counts, 60)))


def fringe_cell(window: PlaneWindow, shape: BoardShape) -> float:
    """The side of the cells that a scattered cloud is thinned to, to find its fringe."""
    return max(point_spacing(window), shape.scale / _CELLS_ACROSS)


def in_dark_square(window: PlaneWindow, xy: Floats, cell: float, shape: BoardShape) -> Bools:
    """Which places lie on, or in, a small gap that the plane encloses and that no ray passes through."""
    counts = np.ceil(2 * window.half / cell).astype(int) + 2 * _RASTER_RIM

    def cells(places: Floats) -> tuple[Ints, ...]:
        return tuple(np.clip(((places + window.half) / cell).astype(int) + _RASTER_RIM, 0, counts - 1).T)

    solid = np.zeros(counts, np.uint8)
    solid[cells(window.xy[window.on_plane])] = 1
    # Dark squares touch at their corners. Growing the plane by a cell parts them.
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(1 - cv2.dilate(solid, _CROSS), connectivity=4)
    gaps = np.asarray(labels, dtype=np.int32)
    spans = boxes[1:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]]
    dark = np.append(False, spans.max(axis=1) * cell < _DIAGONAL * shape.longest_dark)
    dark[gaps[0, 0]] = False
    dark[gaps[cells(window.xy[window.depth > _DARK_ERROR])]] = False
    return cv2.dilate(dark.astype(np.uint8)[gaps], _CROSS, iterations=_RASTER_RIM)[cells(xy)] > 0


def _fringe(window: PlaneWindow, shape: BoardShape) -> EdgePoints:
    """Returns whose neighbours all lie to one side. They are good enough to place the template, and no better."""
    cell = fringe_cell(window, shape)
    xy = window.xy[window.on_plane]
    xy = xy[one_per_voxel(xy, cell)]
    if len(xy) < MIN_FRINGE_POINTS:
        return EdgePoints(np.zeros((0, 2)), np.zeros((0, 2)))
    offsets = xy[KDTree(xy).query(xy, _FRINGE_NEIGHBOURS + 1)[1][:, 1:]] - xy[:, None]
    bearings = np.sort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    openings = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * np.pi)
    rows = np.flatnonzero(openings.max(axis=1) > _FRINGE_OPENING)
    widest = openings[rows].argmax(axis=1)
    outwards = bearings[rows, widest] + openings[rows, widest] / 2
    xy, steps = xy[rows], cell * np.column_stack([np.cos(outwards), np.sin(outwards)])
    real = ~in_dark_square(window, xy + steps, cell, shape)
    xy, steps = xy[real], steps[real]
    blocked = (np.abs(xy + 2 * steps) > window.half).any(axis=1)
    in_front = window.xy[window.depth < -1.5 * window.tolerance]
    if len(in_front):
        blocked |= KDTree(in_front).query(xy + (MIXED_RIM + 1.5) * steps)[0] < 1.5 * cell
    return EdgePoints((xy + steps / 2)[~blocked], steps[~blocked], int(blocked.sum()))
