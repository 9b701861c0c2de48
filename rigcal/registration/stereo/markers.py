"""A handful of unlabelled markers a frame: which is which, and how the second camera has turned.

The setting is that of Kratochvil, "Estimation of the Mutual Pose of Camera Stereo Pair Subject to Parasitic Dynamics"
(CTU Prague, 2022).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, Ints, median, robust_sigma
from rigcal.features.matches import Matches
from rigcal.models.optics.camera import Camera
from rigcal.registration.stereo.epipolar import Bearings, RayPairs
from rigcal.registration.stereo.pair import Pair

# One frame's (N, 2) pixels in the first camera and (M, 2) in the second, in any order.
Markers = tuple[Floats, Floats]
MIN_PAIRED = 12
MIN_SHARE = 0.55
_SURE_SHARE = 0.85
_SEARCHED = np.radians(24)
_STEP = np.radians(1.5)
MAX_PARALLAX = np.radians(40)
_STARTS = 6
_PAIRED_PX = 2.5
_DISPARITY_GATE_SIGMAS = 3


@dataclass(frozen=True, eq=False)
class Association:
    """``pair`` is the one given, or that ``swapped`` if it is the first camera that turned.

    ``share`` is the part of the markers in the overlap that found a partner, each counting less the further it is off.
    """

    pair: Pair
    swapped: bool
    angles: Floats
    frames: list[Matches]
    share: float

    @property
    def paired(self) -> int:
        return sum(map(len, self.frames))

    @property
    def score(self) -> float:
        return self.share * self.paired

    def other_camera(self) -> Association:
        """The same pairs and relative rotation, as if the other camera had turned."""
        pair, frames = self.pair.swapped(), [Matches.of(frame.second, frame.first) for frame in self.frames]
        return Association(
            pair, not self.swapped, pair.angles_to(self.pair.rotation_after(self.angles).T), frames, self.share
        )


def associate(pair: Pair, frames: Sequence[Markers], earlier: Association | None = None) -> Association | None:
    """None if no turn pairs up more markers than chance would."""
    if sum(min(map(len, markers)) for markers in frames) < MIN_PAIRED:
        return None
    best = None
    for found in _attempts(pair, frames, earlier):
        if found.paired >= MIN_PAIRED and (best is None or found.score > best.score):
            best = found
            if best.share > _SURE_SHARE:
                break
    return best if best and best.share > MIN_SHARE else None


def _attempts(pair: Pair, frames: Sequence[Markers], earlier: Association | None) -> Iterator[Association]:
    """The cheapest first."""
    swapped = earlier is not None and earlier.swapped
    usual = _Pool(pair, frames, swapped)
    yield usual.settle(earlier.angles if earlier else np.zeros(3), _PAIRED_PX)
    yield from usual.search()
    yield from _Pool(pair, frames, not swapped).search()


class _Pool:
    """Every marker of the first camera, paired on trial with every marker of the second in the same frame."""

    def __init__(self, pair: Pair, frames: Sequence[Markers], swapped: bool) -> None:
        self._pair, self._swapped = pair.swapped() if swapped else pair, swapped
        sides = list(zip(*frames, strict=True))[:: -1 if swapped else 1]
        self._pixels = [np.concatenate(side) for side in sides]
        self._bearings = [Bearings.of(*side) for side in zip(self._pair.cameras, self._pixels, strict=True)]
        self._owners = [np.repeat(np.arange(len(frames)), [len(pixels) for pixels in side]) for side in sides]
        usable = [np.isfinite(bearings.rays[:, 0]) for bearings in self._bearings]
        self._first, self._second = np.nonzero((self._owners[0][:, None] == self._owners[1]) & np.outer(*usable))
        self._rays = RayPairs(self._pair, self._bearings[0].select(self._first), self._bearings[1].select(self._second))
        self._count = len(frames)

    def search(self) -> Iterator[Association]:
        return (self.settle(angles, _STEP * self._pair.first.fx) for angles in self._likely_angles())

    def settle(self, angles: Floats, gate: float) -> Association:
        """Pair each marker with the nearest epipolar curve and fit the turn, at ever smaller ``gate`` in pixels."""
        tolerance = _PAIRED_PX * self._pair.pixel
        for within in np.geomspace(max(gate, tolerance), tolerance, 3):
            angles = self._rays.select(self._nearest(angles, within, within)[0]).fit_rotation(angles, rounds=2)[0]
        chosen, errors = self._nearest(angles, tolerance, 2 * tolerance)
        owners = self._owners[0][self._first[chosen]]
        matches = Matches.of(self._pixels[0][self._first[chosen]], self._pixels[1][self._second[chosen]])
        share = (1 - (errors / tolerance) ** 2).sum() / max(self._in_overlap(angles), len(chosen), 1)
        return Association(
            self._pair, self._swapped, angles, [matches.select(owners == at) for at in range(self._count)], share
        )

    def _likely_angles(self) -> Iterator[Floats]:
        """True partners lie at one angle about the baseline, and a turn about it shifts all those angles alike.

        So only the other two axes need a grid. At each node, the trial pairs vote on the third.
        """
        steps = np.arange(-_SEARCHED, _SEARCHED + _STEP / 2, _STEP)
        grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        tilts = Rotation.from_rotvec(grid[np.hypot(*grid.T) <= _SEARCHED] @ self._pair.across.T)
        forward = self._pair.axes[:, 2]
        frame = np.array([self._pair.direction, forward, np.cross(self._pair.direction, forward)])
        first = frame @ self._bearings[0].rays.T
        second = frame @ tilts.as_matrix() @ (self._pair.first_from_second.rotation @ self._bearings[1].rays.T)
        about = np.arctan2(first[2], first[1])[self._first] - np.arctan2(second[:, 2], second[:, 1])[:, self._second]
        parallax = np.arcsin(first[0].clip(-1, 1))[self._first] - np.arcsin(second[:, 0].clip(-1, 1))[:, self._second]
        nodes, trials = np.nonzero((np.abs(about) < _SEARCHED) & (parallax > -_STEP) & (parallax < MAX_PARALLAX))
        width = 2 * len(steps)
        bins = ((about[nodes, trials] + _SEARCHED) / (_STEP / 2)).astype(int)
        votes = np.bincount(nodes * width + bins, minlength=len(tilts) * width).reshape(-1, width)
        votes = votes[:, :-1] + votes[:, 1:]
        # A small cluster wins as many votes at almost any tilt, so no tilt at all comes first.
        level = tilts.magnitude().argmin()
        plainest = level * (width - 1) + votes[level].argmax()
        for cell in (plainest, *np.argsort(-votes, axis=None, kind="stable")[:_STARTS]):
            node, place = divmod(int(cell), width - 1)
            whole = Rotation.from_rotvec(((place + 1) * _STEP / 2 - _SEARCHED) * self._pair.direction) * tilts[node]
            yield self._pair.axes.T @ whole.as_rotvec()

    def _nearest(self, angles: Floats, within: float, beyond_infinity: float) -> tuple[Ints, Floats]:
        """The trial pairs in which each marker is the other's nearest, and their distances."""
        rotation = self._pair.rotation_after(angles)
        errors = np.abs(self._rays.errors(rotation))
        disparities = self._rays.disparities(self._rays.inverse_ranges(rotation))
        possible = (
            (errors < within) & (disparities > -beyond_infinity) & (disparities < MAX_PARALLAX * self._pair.first.fx)
        )
        if len(chosen := self._one_to_one(possible, errors)):
            chosen = self._one_to_one(possible & self._near_the_rest(chosen, disparities, within), errors)
        return chosen, errors[chosen]

    def _near_the_rest(self, chosen: Ints, disparities: Floats, tolerance: float) -> Bools:
        """Whether each trial pair lies about as far away as the ``chosen`` ones of its frame.

        The lights of one vehicle often share an epipolar curve. The nearest partner is then whichever suits the
        rotation's present error, and only the range shows it to be wrong. Where the markers are spread out, all pass.
        """
        owners = self._owners[0][self._first]
        medians = np.array([median(disparities[chosen[owners[chosen] == frame]]) for frame in range(self._count)])
        deviations = np.abs(disparities - medians[owners])
        return deviations < _DISPARITY_GATE_SIGMAS * robust_sigma(deviations[chosen]) + tolerance

    def _one_to_one(self, possible: Bools, errors: Floats) -> Ints:
        chosen, firsts, seconds = [], set(), set()
        for trial in np.flatnonzero(possible)[np.argsort(errors[possible])].tolist():
            if self._first[trial] not in firsts and self._second[trial] not in seconds:
                chosen.append(trial)
                firsts.add(self._first[trial])
                seconds.add(self._second[trial])
        return np.array(chosen, int)

    def _in_overlap(self, angles: Floats) -> int:
        """How many pairs there can be, among the markers that lie where the other camera sees too."""
        rotation, position = self._pair.rotation_after(angles), self._pair.first_from_second.translation
        first = _seen_by(self._pair.second, self._bearings[0].rays @ rotation, -position @ rotation)
        second = _seen_by(self._pair.first, self._bearings[1].rays @ rotation.T, position)
        counts = [
            np.bincount(owners[seen], minlength=self._count)
            for owners, seen in zip(self._owners, (first, second), strict=True)
        ]
        return int(np.minimum(*counts).sum())


def _seen_by(camera: Camera, rays: Floats, origin: Floats) -> Bools:
    """Whether the camera sees any part of each ray that starts at ``origin``, from three baselines away to infinity."""
    ranges = np.linalg.norm(origin) * np.array([3, 10, 1e4])[:, None, None]
    return np.any(camera.contains(camera.project(origin + ranges * rays)), axis=0)
