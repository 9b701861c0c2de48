"""One pair's watch, map and filter, fed with matches or with markers."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.feature_map import FeatureMap, long_lived
from rigcal.features.matches import Matches, joined
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.stereo.adoption import AdoptionTrial, compare, split, split_within
from rigcal.registration.stereo.batch import Fit, fit_batch, short_of_infinity
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.essential import Consensus, find_consensus
from rigcal.registration.stereo.evidence import pair_evidence
from rigcal.registration.stereo.health import WINDOW, HealthMonitor, HealthState, Reading
from rigcal.registration.stereo.kalman import PairFilter
from rigcal.registration.stereo.markers import Association, Markers, associate
from rigcal.registration.stereo.observability import Freedom, Lenses
from rigcal.registration.stereo.pair import FOCAL, LENSES, ROTATION, Pair, rotation_only
from rigcal.registration.stereo.ranges import with_ranges
from rigcal.registration.stereo.rivals import which_camera_moved

Method = Literal["three-view", "two-view", "filter"]
MIN_MATCHES = 30
MIN_AGREEING = 0.35
_POOLED_MARKERS = 35
_MARKER_FRAMES = 60
# The filter never sees one frame in this many, so that its result can be put to the test.
_SPARED = 4
# More would not help two views, whose limit is the lens model.
_TWO_VIEW_POINTS = 2400


@dataclass(frozen=True, eq=False)
class Check:
    """``matches`` are those that agree among themselves. An undecided frame has no reading."""

    state: HealthState
    matches: Matches
    reading: Reading | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """A change to ``pair``, which is the calibrator's unless ``swapped``; from the frames numbered ``since`` and up."""

    pair: Pair
    swapped: bool
    fit: Fit
    trial: AdoptionTrial
    since: int


class OnlineCalibrator:
    """After a knock it forgets what came before, so that a proposal is always for the pair as it is now."""

    def __init__(self, pair: Pair, method: Method = "three-view", lenses: Lenses = "focal") -> None:
        self.pair, self.health_monitor = pair, HealthMonitor(pair)
        self._filter: PairFilter | None = None
        self._method, self._freedom = method, Freedom.of(pair, lenses)
        self._map, self._scanned = FeatureMap(), FeatureMap(capacity=20)
        self._markers: deque[tuple[int, Markers]] = deque(maxlen=_MARKER_FRAMES)
        self._association: Association | None = None
        self._angles: Floats = np.zeros(3)
        self._latest = self._since = 0

    @property
    def tracked(self) -> Fit | None:
        """What the filter believes now."""
        return self._filter.fit if self._filter else None

    def see(self, number: int, matches: Matches, points: Floats | None = None) -> Check:
        """``points`` are a LiDAR's, in the first camera's frame."""
        if len(matches) < MIN_MATCHES:
            return Check("undecided", matches)
        rays = RayPairs.of(self.pair, matches)
        consensus = find_consensus(rays, self._angles)
        matches = matches.select(consensus.agreeing)
        if len(matches) < MIN_MATCHES or consensus.agreeing.mean() < MIN_AGREEING:
            return Check("undecided", matches)
        check = self._judged(number, matches, rays, consensus)
        self._map.add(number, matches)
        if points is not None and len(ranged := with_ranges(self.pair, matches, points)):
            self._scanned.add(number, ranged)
        return check

    def complete(self, number: int, matches: Matches) -> None:
        """The matches of the latest frame again, now that they have been followed into the next."""
        if number not in self._map.frames:
            return
        self._map.add(number, matches)
        if self._method == "filter" and number % _SPARED != 1:
            self._filter = self._filter or PairFilter(self.pair, self._freedom, self._angles)
            scanned = [self._scanned.frames[number]] if number in self._scanned.frames else []
            self._filter.update(long_lived(matches), split_within(self.pair, scanned)[0])

    def see_markers(self, number: int, markers: Markers) -> Check:
        nothing = Check("undecided", joined([]))
        if not min(map(len, markers)):
            return nothing
        self._markers.append((number, markers))
        found = associate(self.pair, self._pooled_markers(), self._association)
        if found is None:
            return nothing
        self._association, matches = found, joined(found.frames)
        rays = RayPairs.of(found.pair, matches)
        return self._judged(number, matches, rays, find_consensus(rays, found.angles))

    def propose(self) -> Proposal | None:
        """None if no frame has shown enough to go by."""
        if self._markers:
            return self._propose_from_markers()
        frames, scanned = list(self._map.frames.values()), list(self._scanned.frames.values())
        if not frames:
            return None
        spared = [frame for number, frame in self._map.frames.items() if number % _SPARED == 1]
        if self._filter and spared:
            fit = short_of_infinity(self.pair, self._filter.fit, frames)
            fitted = [frame for number, frame in self._map.frames.items() if number % _SPARED != 1]
            scans = split_within(self.pair, scanned)
            fit, _ = _to_scale(self.pair, fit, self._freedom, (fitted, spared), scans)
            trial = compare(self.pair, self.pair.changed(fit.estimate.change), spared, scans[1])
            return Proposal(self.pair, False, fit, trial, self._since)
        if self._method == "two-view":
            frames = [long_lived(frame, _TWO_VIEW_POINTS // len(frames)) for frame in frames]
        angles = find_consensus(RayPairs.of(self.pair, joined(frames)), self._angles).angles
        return self._tried(self.pair, frames, scanned, self._freedom, angles)

    def evidence(self, names: tuple[str, str]) -> Evidence | None:
        """From the frames since the last knock, without a LiDAR's ranges. None if none has shown enough to go by."""
        if found := self._associated_markers():
            found = found.other_camera() if found.swapped else found
            freedom = Freedom.of(self.pair, "hold")
            return pair_evidence(names, self.pair, found.frames, freedom, rotation_only(found.angles))
        if not (frames := list(self._map.frames.values())):
            return None
        angles = find_consensus(RayPairs.of(self.pair, joined(frames)), self._angles).angles
        return pair_evidence(names, self.pair, frames, self._freedom, rotation_only(angles))

    def adopt(self, proposal: Proposal) -> None:
        changed = proposal.pair.changed(proposal.fit.estimate.change)
        self.pair = changed.swapped() if proposal.swapped else changed
        self.health_monitor = HealthMonitor(self.pair, recovering=self.health_monitor.alarmed)
        self._filter, self._association, self._angles = None, None, np.zeros(3)

    def _judged(self, number: int, matches: Matches, rays: RayPairs, consensus: Consensus) -> Check:
        reading = Reading.of(rays, consensus)
        state = self.health_monitor.judge(reading)
        if self.health_monitor.has_jumped():
            self._since, self._filter = self._latest, None
            self._map.forget_before(self._since)
            self._scanned.forget_before(self._since)
        self._angles, self._latest = consensus.angles, number
        return Check(state, matches, reading)

    def _pooled_markers(self) -> list[Markers]:
        """The latest frames: a window of them, or more where that holds too few markers."""
        frames = [markers for _, markers in self._markers]
        counts = np.cumsum([min(map(len, markers)) for markers in reversed(frames)])
        return frames[-max(WINDOW, int(np.searchsorted(counts, _POOLED_MARKERS)) + 1) :]

    def _associated_markers(self) -> Association | None:
        latest = associate(self.pair, self._pooled_markers(), self._association)
        if latest is None:
            return None
        frames = [markers for number, markers in self._markers if number >= self._since]
        if len(frames) <= len(latest.frames):
            return latest
        # The last few frames may have settled on a yaw that suits them alone, so the calibration is a start too.
        found = [whole for start in (None, latest) if (whole := associate(self.pair, frames, start))]
        return max(found, key=lambda whole: whole.score, default=latest)

    def _propose_from_markers(self) -> Proposal | None:
        if (found := self._associated_markers()) is None:
            return None
        found, doubt = which_camera_moved(found)
        proposal = self._tried(
            found.pair, found.frames, [], Freedom.for_markers(found.pair, found.angles), found.angles
        )
        estimate = proposal.fit.estimate.widened(doubt)
        return replace(proposal, swapped=found.swapped, fit=replace(proposal.fit, estimate=estimate))

    def _tried(
        self, pair: Pair, frames: list[Matches], scanned: list[Matches], freedom: Freedom, angles: Floats
    ) -> Proposal:
        """Fit to a part and try on the rest. A change that passes is then fitted to everything."""
        (fitted, left_out), (scans_fitted, scans_left_out) = split(pair, frames), split_within(pair, scanned)
        fit = fit_batch(pair, fitted, scans_fitted, freedom, rotation_only(angles))
        fit, freedom = _to_scale(pair, fit, freedom, (fitted, left_out), (scans_fitted, scans_left_out))
        trial = compare(pair, pair.changed(fit.estimate.change), left_out, scans_left_out, freedom.few_points)
        if trial.better:
            whole = fit_batch(pair, frames, scanned, freedom, fit.estimate.change)
            if compare(pair, pair.changed(whole.estimate.change), left_out, scans_left_out, freedom.few_points).better:
                fit = whole
        return Proposal(pair, False, fit, trial, self._since)


def _to_scale(
    pair: Pair, fit: Fit, freedom: Freedom, frames: Sequence[list[Matches]], scans: Sequence[list[Matches]]
) -> tuple[Fit, Freedom]:
    """Lens errors alone can ask for several per cent of both focal lengths, so only known distances may decide.

    ``frames`` and ``scans`` each hold the part that was fitted, then the part left out.
    """
    if not fit.estimate.moved[FOCAL[0]] or not frames[0]:
        return fit, freedom
    held = freedom.holding(LENSES[0])
    plainer = fit_batch(pair, frames[0], scans[0], held, rotation_only(fit.estimate.change[ROTATION]))
    rivals = pair.changed(plainer.estimate.change), pair.changed(fit.estimate.change)
    return (fit, freedom) if compare(*rivals, frames[1], scans[1]).truer_to_scale else (plainer, held)
