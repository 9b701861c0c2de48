"""Views after consensus: one board pose, and the sightings that agree on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rigcal.arrays import Floats, robust_sigma, unit
from rigcal.geometry.planes import plane_moments, plane_ranges, planes_from_moments, principal_axes
from rigcal.geometry.transform import Transform
from rigcal.optim.shape_fits import MIN_RANGE_NOISE
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage, BoardInScan, Motion

QUARTER_TURNS = [Transform.from_rpy((0, 0, quarter * np.pi / 2)) for quarter in range(4)]
# Its corners have zero mean and unit covariance.
_TRIANGLE = np.array([[2, 0], [-1, np.sqrt(3)], [-1, -np.sqrt(3)]]) / np.sqrt(2)
# More edge points than this add time and no accuracy, as a scan's own error outweighs theirs.
MAX_EDGES = 120
_PLANE_OUTLIER_SIGMAS = 4
_TRIMS = 3


@dataclass(frozen=True, eq=False)
class PatternMatch:
    """The two ``rays`` meet the printed pattern at ``places``, which lie along its x axis.

    ``covariance`` is over x and y of the first and y of the second. ``cover`` is the share of ink under each return.
    """

    rays: Floats
    places: Floats
    covariance: Floats
    cover: Floats


@dataclass(frozen=True, eq=False)
class ScanSighting:
    """A candidate that was taken for the board, cut down to what the solver needs.

    Ink reads longer than paper by ``dark_bias``. Ranges are levelled to a surface with the ``usual_cover`` of ink.
    """

    found: BoardInScan
    pattern: PatternMatch | None = None
    dark_bias: float = 0
    usual_cover: float = 0

    @property
    def fitted_dark_bias(self) -> float:
        """How much longer ink reads than paper in this scan, by a regression beside its plane."""
        assert self.pattern is not None
        ranges, rays = np.linalg.norm(self.found.points, axis=1), unit(self.found.points)
        # To first order, a range that is too long by d lowers the inverse range by d / range^2.
        design = np.column_stack([rays * ranges[:, None] ** 2, -self.pattern.cover])
        return float(np.linalg.lstsq(design, ranges)[0][3])

    @cached_property
    def edges(self) -> slice:
        return slice(None, None, len(self.found.edge_rays) // MAX_EDGES + 1)

    @cached_property
    def plane_points(self) -> tuple[Floats, float]:
        """Three points on the board's plane, and their standard error along the ray.

        They have the mean and the spread of all its points, so they say the same of the plane. What they leave out, a
        bow or a beam's bias, would otherwise pass for evidence on the range offset.
        """
        ranges, rays = np.linalg.norm(self.found.points, axis=1), unit(self.found.points)
        if self.pattern:
            ranges = ranges - self.dark_bias * (self.pattern.cover - self.usual_cover)
        # The linear fit, trimmed. ``fit_plane_to_ranges`` in its place moves stereo-vlp32 by 0.15 of its sigma.
        moments, kept = plane_moments(rays, ranges), np.ones(len(ranges), bool)
        for _ in range(_TRIMS):
            expected = plane_ranges(planes_from_moments(kept @ moments), rays)
            errors = ranges - expected
            noise = max(robust_sigma(errors), MIN_RANGE_NOISE)
            kept = np.abs(errors) < _PLANE_OUTLIER_SIGMAS * noise
        centre, spreads, axes = principal_axes(rays[kept] * expected[kept, None])
        points = centre + _TRIANGLE * spreads[1:] @ axes[:, 1:].T
        # Averaging 1 / range reads the plane a little too near.
        points += unit(points) * errors[kept].mean()
        return points, noise / np.sqrt(kept.sum() / 3)


@dataclass(frozen=True, eq=False)
class LinkedView:
    name: str
    board: int
    root_from_board: Transform
    images: Mapping[str, BoardInImage]
    scans: Mapping[str, ScanSighting]
    motion: Motion | None = None

    @property
    def sensors(self) -> list[str]:
        return [*self.images, *self.scans]

    def turned(self, board: Board, quarters: int) -> LinkedView:
        """The same sightings, with the board's frame turned about its normal."""
        turn = QUARTER_TURNS[quarters]
        return replace(
            self,
            root_from_board=self.root_from_board @ turn,
            images={name: relabelled(seen, board, quarters) for name, seen in self.images.items()},
        )

    def renamed(self, sensor: str, new: str) -> LinkedView:
        images = {new if name == sensor else name: seen for name, seen in self.images.items()}
        scans = {new if name == sensor else name: scan for name, scan in self.scans.items()}
        motion = replace(self.motion, camera=new) if self.motion and self.motion.camera == sensor else self.motion
        return replace(self, images=images, scans=scans, motion=motion)

    def without(self, sensor: str) -> LinkedView:
        images = {name: seen for name, seen in self.images.items() if name != sensor}
        return replace(self, images=images, scans={name: scan for name, scan in self.scans.items() if name != sensor})


def relabelled(seen: BoardInImage, board: Board, quarters: int) -> BoardInImage:
    """The corners' ids in a board frame that is turned by so many quarters from the detector's."""
    return seen.relabelled(board.symmetries[-quarters % 4]) if quarters % 4 else seen
