"""Time offsets among cameras alone, from a board that moves before them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.geometry.transform import kabsch
from rigcal.models.optics.camera import Camera
from rigcal.registration.pnp import estimate_board_poses
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage
from rigcal.targets.still_poses import labelled_like

# The offsets that are tried, in seconds.
_OFFSETS = np.arange(-0.5, 0.5001, 0.01)
# A board's path is known between frames that are at most this many seconds apart.
MAX_GAP = 0.25
MIN_FRAMES = 20
MAX_FRAMES = 600
# An offset is kept if it is known to this many seconds, counting one frame in so many as independent.
MAX_SIGMA = 0.005
_FRAMES_AN_ERROR = 5


@dataclass(frozen=True, eq=False)
class CornerTrack:
    """One camera's sightings of one board, at ascending times."""

    camera: Camera
    board: Board
    times: Floats
    sightings: list[BoardInImage]

    @cached_property
    def centres(self) -> Floats:
        """The board's centre, which is the same whichever way its corners are labelled. NaN where it has no pose."""
        sightings = [(self.board, seen) for seen in self.sightings[:MAX_FRAMES]]
        return estimate_board_poses(self.camera, sightings)[:, :3, 3]

    def at(self, time: float) -> BoardInImage | None:
        """The corners between two frames."""
        after = int(np.searchsorted(self.times, time))
        if not 0 < after < len(self.times) or self.times[after] - self.times[after - 1] > MAX_GAP:
            return None
        first = self.sightings[after - 1]
        second = labelled_like(self.board, self.sightings[after], first)
        ids, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return BoardInImage(ids, (1 - share) * first.pixels[in_first] + share * second.pixels[in_second])


def time_offset(reference: CornerTrack, other: CornerTrack) -> float | None:
    """The seconds to add to the other camera's stamps, so that one rigid transform lays its path on the reference's."""
    if min(len(reference.times), len(other.times)) < MIN_FRAMES:
        return None
    (known, path), (stamps, centres) = (_posed(track) for track in (reference, other))
    if len(known) < MIN_FRAMES:
        return None
    # Slow to load, and only videos need them.
    from scipy.interpolate import CubicSpline
    from scipy.optimize import minimize_scalar

    spline = CubicSpline(known - known[0], path)

    def residuals(offset: float, chosen_at: float) -> Floats:
        after = np.clip(np.searchsorted(known, stamps + chosen_at), 1, len(known) - 1)
        covered = (
            (np.diff(known)[after - 1] < MAX_GAP) & (stamps + chosen_at > known[0]) & (stamps + chosen_at < known[-1])
        )
        if covered.sum() < MIN_FRAMES:
            return np.full(1, np.inf)
        expected = spline(stamps[covered] - known[0] + offset)
        return (kabsch(expected, centres[covered]).apply(centres[covered]) - expected).ravel()

    rough = float(min(_OFFSETS, key=lambda offset: rms(residuals(offset, offset))))
    if not np.isfinite(residuals(rough, rough)).all():
        return None
    step = _OFFSETS[1] - _OFFSETS[0]
    offset = minimize_scalar(lambda offset: rms(residuals(offset, rough)), bounds=(rough - step, rough + step)).x
    speeds = (residuals(offset + step, rough) - residuals(offset - step, rough)) / (2 * step)
    sigma = rms(residuals(offset, rough)) * np.sqrt(_FRAMES_AN_ERROR) / max(float(np.linalg.norm(speeds)), 1e-9)
    return float(offset) if sigma < MAX_SIGMA else None


def _posed(track: CornerTrack) -> tuple[Floats, Floats]:
    times = track.times[: len(track.centres)]
    kept = np.isfinite(track.centres).all(axis=1) & (np.diff(times, prepend=-np.inf) > 0)
    return times[kept], track.centres[kept]
