"""A LiDAR's ranges to the board's plane."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.reprojection import flex_basis
from rigcal.registration.rig.terms.base import BoardTerm, ErrorFigure, TermInputs
from rigcal.registration.rig.terms.ray_hits import RayHits, RayResiduals, ScanGroup, owners_of


class PlaneTerm(BoardTerm):
    """r = (rho (1 - k) - b - rho_plane - (f(x, y) + e_tilt . (y, -x)) / cos(i) - e_depth) / sigma.

    rho is a measured range, rho_plane the range along that ray to the board's plane, which it meets at (x, y) with the
    incidence i. b is the range offset, k a range scale (zero but when it is tested), f the board's flex, and e the
    scan's own error. Each scan gives three such points: see ``ScanSighting.plane_points``.
    """

    kind = "plane"
    figure = ErrorFigure("plane_mm", "plane (mm)", 1e3)

    def __init__(self, group: ScanGroup) -> None:
        triples, sigmas = zip(*(sighting.plane_points for sighting in group.sightings), strict=True)
        points = np.concatenate(triples)
        self.sensor, self._group = group.lidar, group
        self._owners, self._sigmas = owners_of(triples), np.repeat(sigmas, 3)
        self._rays, self._ranges = unit(points), np.linalg.norm(points, axis=1)

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        return [cls(group) for group in inputs.scan_groups]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, measured = self._measure(state)
        if not jacobians:
            return ResidualBlock((measured.residuals / self._sigmas)[:, None])
        return hits.block(measured, self._sigmas, None)

    def view_errors(self, state: State) -> Iterator[tuple[int, Floats]]:
        """How far behind the board each scan's points lie, on average."""
        hits, measured = self._measure(state)
        depths = (measured.residuals * hits.cosines).reshape(-1, 3).mean(axis=1, keepdims=True)
        return zip(self._group.views.tolist(), depths, strict=True)

    def _measure(self, state: State) -> tuple[RayHits, RayResiduals]:
        board, count = self._group.board, len(self._rays)
        hits = RayHits(self._group, state, self._owners, self._rays)
        d_global: dict[Key, Any] = {
            ("range_offset", self.sensor): -np.ones((count, 1)),
            ("scale", board.name): -self._ranges[:, None],
        }
        if ("flex", board.name) in state.vectors:
            d_global["flex", board.name] = -flex_basis(board, hits.points[:, :2]) / hits.cosines[:, None]
        linear = sum(d @ state.vectors[key] for key, d in d_global.items() if key in state.vectors)
        d_scan_error = np.zeros((count, 6))
        d_scan_error[:, :2] = hits.points[:, 1::-1] * (-1, 1) / hits.cosines[:, None]
        d_scan_error[:, 5] = -1
        residuals = self._ranges - hits.ranges + linear + (d_scan_error * hits.scan_errors).sum(axis=1)
        return hits, RayResiduals(residuals, np.outer(1 / hits.cosines, (0, 0, 1)), d_global, d_scan_error)
