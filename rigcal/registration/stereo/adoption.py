"""Whether a new calibration is better than the old one, on matches that its fit never saw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.features.matches import Matches, joined
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.health import epipolar_figures, within_bounds
from rigcal.registration.stereo.motion import estimate_motion
from rigcal.registration.stereo.pair import Pair
from rigcal.registration.stereo.terms import range_errors

# Differences far below these are not worth a new calibration.
_FLOORS = {"epipolar_px": 0.05, "transfer_px": 0.1, "lidar_disparity_px": 0.3, "travel_percent": 0.5}
_STRIPES = 16
# The logarithms of the errors must fall by this much in all, and by so many times the noise of a median.
MIN_GAIN = 0.1
_GAIN_SIGMAS = 2
# A step by the images and by the navigation are the same step if their lengths have a ratio within these.
_SAME_STEP = 0.7, 1.4
MIN_RANGED = 5


@dataclass(frozen=True)
class AdoptionTrial:
    """``errors`` holds each kind's median before and after. ``holds`` is whether each is within the absolute bounds."""

    errors: dict[str, tuple[float, float]]
    holds: tuple[bool, bool]
    better: bool
    # How far the images' distances are from the navigation's, even after the change.
    travel_percent: float

    @property
    def truer_to_scale(self) -> bool:
        """Whether the distances that a LiDAR or the navigation gives are met clearly better."""
        kinds = self.errors.keys() & {"lidar_disparity_px", "travel_percent"}
        return any(self.errors[kind][1] + _FLOORS[kind] < self.errors[kind][0] for kind in kinds)


def split(pair: Pair, frames: Sequence[Matches]) -> tuple[list[Matches], list[Matches]]:
    """Frames to fit, and frames to leave out."""
    if len(frames) < 3:
        return split_within(pair, frames)
    return [frame for at, frame in enumerate(frames) if at % 3 != 1], list(frames[1::3])


def split_within(pair: Pair, frames: Sequence[Matches]) -> tuple[list[Matches], list[Matches]]:
    """For too few frames to spare one, such as a single scan's: alternate stripes of each image."""
    odd = [(frame.first[:, 0] * _STRIPES / pair.first.image_size[0]) % 2 >= 1 for frame in frames]
    halves = [(frame.select(~is_odd), frame.select(is_odd)) for frame, is_odd in zip(frames, odd, strict=True)]
    return [even for even, _ in halves], [other for _, other in halves]


def compare(
    old: Pair, new: Pair, frames: Sequence[Matches], scanned: Sequence[Matches], proven: bool = False
) -> AdoptionTrial:
    """One kind of error may grow if another shrinks by more: the right yaw need not have the least epipolar error.

    A change that is ``proven`` already need only be no worse.
    """
    count = sum(map(len, frames))
    (before, held), (after, holds) = _errors(old, frames, scanned), _errors(new, frames, scanned)
    errors = {kind: (before[kind], after[kind]) for kind in before if kind in after}
    travel_percent = after.get("travel_percent", 0)
    if (old.first.fx, old.second.fx) == (new.first.fx, new.second.fx):
        # It is there to judge the focal lengths, and would otherwise only add the navigation's noise.
        errors.pop("travel_percent", None)
    gain = sum(np.log((was + _FLOORS[kind]) / (now + _FLOORS[kind])) for kind, (was, now) in errors.items())
    needed = 0 if proven else MIN_GAIN + _GAIN_SIGMAS / np.sqrt(max(count, 1))
    return AdoptionTrial(errors, (held, holds), bool(holds and gain > needed), travel_percent)


def _errors(pair: Pair, frames: Sequence[Matches], scanned: Sequence[Matches]) -> tuple[dict[str, float], bool]:
    everything = joined(frames)
    if not len(everything):
        return {}, False
    epipolar, inlier_ratio = epipolar_figures(RayPairs.of(pair, everything))
    errors = {"epipolar_px": epipolar}
    transfer_errors, travelled = [], []
    for frame in frames:
        if (motion := estimate_motion(frame, RayPairs.of(pair, frame))) and motion.has_parallax:
            transfer_errors.append(np.linalg.norm(motion.errors, axis=1))
            if frame.motion:
                travelled.append(
                    [np.linalg.norm(step.translation) for step in (motion.following_from_first, frame.motion)]
                )
    if transfer_errors:
        errors["transfer_px"] = float(np.nanmedian(np.concatenate(transfer_errors)))
    if steps := [(seen, told) for seen, told in travelled if _SAME_STEP[0] * told < seen < _SAME_STEP[1] * told]:
        seen, told = np.sum(steps, axis=0)
        errors["travel_percent"] = float(100 * abs(seen / told - 1))
    if len(ranged := joined(scanned)) >= MIN_RANGED:
        errors["lidar_disparity_px"] = float(np.nanmedian(np.abs(range_errors(pair, ranged))))
    return errors, within_bounds(pair, epipolar, inlier_ratio)
