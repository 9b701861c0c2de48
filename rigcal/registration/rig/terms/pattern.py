"""The printed pattern, where a LiDAR's intensities show it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import Prior, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.base import BoardTerm, ErrorFigure, TermInputs
from rigcal.registration.rig.terms.ray_hits import RayHits, RayResiduals, ScanGroup
from rigcal.registration.rig.views import LinkedView

# What the alignment cannot see of its own error, in metres: it takes every beam's direction as exact.
_FLOOR = 4e-4
# The length of the whitened residual, over its three directions.
_ROBUST_SCALE = 4.0
# A left-out error counts a direction fully where the lines place the pattern much better than this, in metres.
_SHOWN_WITHIN = 0.005


class PatternTerm(BoardTerm):
    """r = W (p - e + rho lambda t - q), for two rays of a scan.

    The alignment of a scan's shades with the print says that these rays meet the pattern at q. p is where they meet the
    board, at the range rho, and e is the scan's own error within that plane. lambda is a lag along the scan lines,
    whose direction is t. r has three rows, x and y of the first ray and y of the second, as a pattern can shift and
    roll; W whitens them with the alignment's covariance.
    """

    kind = "pattern"
    figure = ErrorFigure("pattern_mm", "pattern (mm)", 1e3)

    def __init__(self, group: ScanGroup, owners: Sequence[int]) -> None:
        matches = [match for owner in owners if (match := group.sightings[owner].pattern)]
        self.sensor, self._group, self._owners = group.lidar, group, np.repeat(owners, 3)
        self._rays = np.concatenate([match.rays[[0, 0, 1]] for match in matches])
        self._targets = np.concatenate([match.places[[0, 0, 1], [0, 1, 1]] for match in matches])
        self._directions = np.tile([(1.0, 0), (0, 1), (0, 1)], (len(matches), 1))
        self._covariances = np.array([match.covariance for match in matches])
        self._whitening = np.linalg.inv(np.linalg.cholesky(self._covariances + _FLOOR**2 * np.eye(3)))

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        shown = [(group, [i for i, one in enumerate(group.sightings) if one.pattern]) for group in inputs.scan_groups]
        return [cls(group, owners) for group, owners in shown if owners]

    @classmethod
    def priors(cls, model: RigModel, views: Sequence[LinkedView]) -> list[Prior]:
        """Only the covariance allows for a lag."""
        return [Prior.held(("pattern_lag", lidar), [0]) for lidar in model.lidars]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, measured = self._measure(state)
        residuals = self._whitened(measured.residuals)[..., 0]
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=_ROBUST_SCALE)
        block = hits.block(measured, np.ones(len(self._rays)), _ROBUST_SCALE)
        assert block.d_local is not None
        return replace(
            block,
            residuals=residuals,
            d_global={key: self._whitened(d) for key, d in block.d_global.items()},
            views=self._group.views[self._owners[::3]],
            d_local=self._whitened(block.d_local),
        )

    def view_errors(self, state: State) -> Iterator[tuple[int, Floats]]:
        """How far the pattern lies from the board's, along the directions that the scan lines show."""
        offsets = self._measure(state)[1].residuals.reshape(-1, 3, 1)[:, :2]
        shown = np.linalg.solve(np.eye(2) + self._covariances[:, :2, :2] / _SHOWN_WITHIN**2, offsets)
        return zip(self._group.views[self._owners[::3]].tolist(), np.linalg.norm(shown, axis=1), strict=True)

    def _whitened(self, rows: Floats) -> Floats:
        return self._whitening @ rows.reshape(len(self._whitening), 3, -1)

    def _measure(self, state: State) -> tuple[RayHits, RayResiduals]:
        hits = RayHits(self._group, state, self._owners, self._rays)
        d_ray, d_scan_error = hits.in_plane_jacobians(self._directions)
        d_lag = (hits.ranges * hits.along_scan_line(d_ray))[:, None]
        residuals = (hits.places * self._directions).sum(axis=1) - self._targets
        residuals += d_lag @ state.vectors["pattern_lag", self.sensor]
        return hits, RayResiduals(residuals, d_ray, {("pattern_lag", self.sensor): d_lag}, d_scan_error)
