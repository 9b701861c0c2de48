"""How a LiDAR's scans were swept. Deskewing twice, or the wrong way round, does as much harm as never.

In a raw scan each laser's points lie on its cone, and deskewing blurs the cones. That says which timing is likeliest,
but not which way the LiDAR spins, nor whether a simulator left the skew out; and a tilted frame hides the cones.
What the vehicle passes is seen at another azimuth from each place, and so at another moment of the sweep. So every
candidate is also tried on scans some metres apart, and another is taken if their surfaces meet clearly better under it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.scan import Scan
from rigcal.registration.drive.scan_matching import SurfaceMap, in_range, transformed
from rigcal.registration.drive.sweeps import SweepTiming, azimuths_of, deskew_steadily, step_of

# Most LiDARs turn at 10 Hz, and a recording may keep only some of the turns. Seconds.
USUAL_TURN = 0.1
_LONGEST_TURN = 0.21
# Two lengths of a turn are the same within this ratio.
_SAME_TURN = 1.25
# A scan that leaves more than this many of its sectors empty is not from a full turn.
_SECTORS = 24
MAX_EMPTY_SECTORS = 10
# Below this speed, in metres a second, the skew is too small to tell one timing from another.
MIN_SPEED = 1.5
# Raw scans at town speeds give a contrast of 1.8 to 3.4, and deskewed ones about 1.
MIN_CONE_CONTRAST = 1.4
_ELEVATION_BIN = np.radians(0.03)
_LASER_HEIGHTS = np.arange(-0.05, 0.26, 0.025)
_CONE_POINTS = 20_000
# In standard deviations, where each sector of each pair has one vote: a timing that leads the likeliest by the first
# casts doubt on it, and by the second replaces it.
_DOUBTFUL_LEAD = 1.5
_CLEAR_LEAD = 2.5
_MAP_VOXEL = 0.3
_SCAN_VOXEL = 0.5
_ALIGN_DISTANCE = 1.0
_ALIGN_POINTS = 1500
_COMPARED_POINTS = 6000
# The cuts that are tried. One is believed if so many more points fit across it than across the first guess.
_CUTS = np.radians(np.arange(-179, 181))
MIN_CUT_GAIN = 30.0


@dataclass(frozen=True, eq=False)
class ScanPair:
    """Two scans some metres apart. ``twist`` is the LiDAR's rate of turn and velocity, along its own axes."""

    scans: tuple[Scan, Scan]
    stamps: tuple[float, float]
    twist: Floats


def detect_timing(period: float, pairs: Sequence[ScanPair]) -> SweepTiming:
    """``period`` is the seconds between scans."""
    moving = [pair for pair in pairs if np.linalg.norm(pair.twist[3:]) > MIN_SPEED]
    behind = float(azimuths_of(-np.sum([pair.twist[3:] for pair in pairs], axis=0)))
    raw = _raw_timings(pairs[0].scans[0], period, _nearest_axis(behind))
    if not raw or not moving:
        return raw[0] if raw else SweepTiming()
    as_they_stand, undone = np.median([_cone_contrasts(pair, raw[0]) for pair in moving], axis=0)
    is_raw = as_they_stand > MIN_CONE_CONTRAST or (raw[0].own_times and undone < MIN_CONE_CONTRAST)
    candidates = [*raw, SweepTiming()] if is_raw else [SweepTiming(), *raw]

    thinned = [_ThinnedPair(pair) for pair in moving]
    votes = np.array([np.concatenate([pair.votes(timing) for pair in thinned]) for timing in candidates])
    best = int(votes.sum(axis=1).argmax())
    lead = _lead(votes[best] - votes[0])
    timing = candidates[best if lead > _CLEAR_LEAD else 0]
    if timing.cut is not None:
        timing = replace(timing, cut=_best_cut(timing, thinned))
    return replace(timing, is_in_doubt=bool(_DOUBTFUL_LEAD < lead <= _CLEAR_LEAD))


def _lead(gains: Floats) -> float:
    """In standard deviations, if each gain's sign were chance. Their roots count, or one large wall would decide."""
    roots = np.sign(gains) * np.sqrt(np.abs(gains))
    return float(roots.sum() / max(np.linalg.norm(roots), 1))


def _nearest_axis(azimuth: float) -> float:
    """Drivers cut along an axis of the frame, and a vehicle's way is a degree or so from that."""
    axis = np.round(azimuth / (np.pi / 2)) * np.pi / 2
    return float(axis) if abs(axis - azimuth) < np.pi / 16 else azimuth


def _raw_timings(scan: Scan, period: float, behind: float) -> list[SweepTiming]:
    """The ways in which the scan may have been swept, the likeliest first."""
    usual = period if period < _SAME_TURN * USUAL_TURN else USUAL_TURN
    turns = [usual, period] if _SAME_TURN * usual < period < _LONGEST_TURN else [usual]
    if scan.time is not None and (span := float(np.ptp(scan.time))) > 0:
        as_read = [SweepTiming(own_times=True)] if span < _LONGEST_TURN else []
        scales = [turn / span for turn in turns if not 1 / _SAME_TURN < turn / span < _SAME_TURN]
        return [*as_read, *(SweepTiming(own_times=True, time_scale=scale) for scale in scales)]
    azimuths = azimuths_of(scan.points)
    if np.sum(np.bincount(_sectors(azimuths), minlength=_SECTORS) == 0) > MAX_EMPTY_SECTORS:
        return []
    # Points in firing order go round once. Sorted by laser, they go round once for each.
    steps = (np.diff(azimuths) + np.pi) % (2 * np.pi) - np.pi
    rounds = steps[np.abs(steps) < np.pi / 2].sum() / (2 * np.pi)
    if 1 / 2 < abs(rounds) < 3 / 2:
        return [SweepTiming(turn=-np.sign(rounds) * turn) for turn in turns]
    return [SweepTiming(turn=way * turn, cut=behind) for turn in turns for way in (1, -1)]


def _sectors(azimuths: Floats) -> Ints:
    return (azimuths / (2 * np.pi) % 1 * _SECTORS).astype(int) % _SECTORS


def _cone_contrasts(pair: ScanPair, timing: SweepTiming) -> tuple[float, float]:
    """How much sharper the cones are as the scan stands than deskewed either way round; and with a deskewing undone."""
    scan = pair.scans[0]
    kept = in_range(scan.points)
    kept = kept[scattered_picks(len(kept), _CONE_POINTS)]
    points, delays = scan.points[kept], timing.delays(scan, pair.stamps[0])[kept]
    as_it_stands = _cone_sharpness(points)
    moved = [_cone_sharpness(deskew_steadily(points, way * (delays - delays.mean()), pair.twist)) for way in (-1, 1)]
    undone = max(moved[0], _cone_sharpness(deskew_steadily(points, -delays, pair.twist)))
    return as_it_stands / max(moved), undone / as_it_stands


def _cone_sharpness(points: Floats) -> float:
    """The pairs of points that share an elevation, as seen from the best height of the lasers above the origin."""
    level = np.hypot(points[:, 0], points[:, 1])
    elevations = (np.arctan2(points[:, 2] - height, level) + np.pi / 2 for height in _LASER_HEIGHTS)
    counts = (np.bincount((elevation / _ELEVATION_BIN).astype(int)) for elevation in elevations)
    return max(float(count @ (count - 1)) for count in counts) + 1


def _best_cut(timing: SweepTiming, pairs: Sequence[_ThinnedPair]) -> float:
    """On a straight road nothing crosses a cut that lies behind or ahead, so there the first guess stays."""
    assert timing.cut is not None
    cuts = np.append(_CUTS, timing.cut)
    gains = np.sum([pair.cut_gains(timing, cuts) for pair in pairs], axis=0)
    return float(cuts[np.argmax(gains)]) if np.max(gains - gains[-1]) > MIN_CUT_GAIN else timing.cut


class _ThinnedPair:
    def __init__(self, pair: ScanPair) -> None:
        self._pair, self._chosen = pair, []
        for scan, voxel in zip(pair.scans, (_MAP_VOXEL / 2, _SCAN_VOXEL), strict=True):
            kept = in_range(scan.points)
            self._chosen.append(kept[one_per_voxel(scan.points[kept], voxel)])
        self._chosen[1] = self._chosen[1][:: len(self._chosen[1]) // _COMPARED_POINTS + 1]
        self._azimuths = azimuths_of(pair.scans[1].points[self._chosen[1]])
        self._registered: dict[SweepTiming, tuple[SurfaceMap, Floats, Floats]] = {}

    def votes(self, timing: SweepTiming) -> Floats:
        """By sector, how many of the second scan's points lie on the first one's surfaces."""
        surfaces, points, pose = self._register(timing)
        return np.bincount(_sectors(self._azimuths), surfaces.inlier_weights(points, pose), _SECTORS).astype(float)

    def cut_gains(self, timing: SweepTiming, cuts: Floats) -> Floats:
        """For each cut, how many more points fit if those that crossed it between the scans are a whole turn apart."""
        assert timing.cut is not None
        surfaces, points, pose = self._register(timing)
        before = azimuths_of(transformed(pose, points))
        travelled = (self._azimuths - before + np.pi) % (2 * np.pi) - np.pi
        crosses = ((np.append(cuts, timing.cut)[:, None] - before) * np.sign(travelled)) % (2 * np.pi) < np.abs(
            travelled
        )
        turn_later = np.sign(travelled) * timing.turn
        crossed, not_crossed = (
            surfaces.inlier_weights(deskew_steadily(points, (did - crosses[-1]) * turn_later, self._pair.twist), pose)
            for did in (1.0, 0.0)
        )
        return crosses[:-1] @ (crossed - not_crossed)

    def _register(self, timing: SweepTiming) -> tuple[SurfaceMap, Floats, Floats]:
        if timing not in self._registered:
            pair = self._pair
            first, second = (
                deskew_steadily(scan.points[kept], timing.delays(scan, stamp)[kept], pair.twist)
                for scan, stamp, kept in zip(pair.scans, pair.stamps, self._chosen, strict=True)
            )
            surfaces, few = SurfaceMap.of(first, _MAP_VOXEL), second[:: len(second) // _ALIGN_POINTS + 1]
            start = surfaces.align(few, step_of(pair.twist, pair.stamps[1] - pair.stamps[0]), _ALIGN_DISTANCE)
            self._registered[timing] = surfaces, second, surfaces.polish(second, start).map_from_scan
        return self._registered[timing]
