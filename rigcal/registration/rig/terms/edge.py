"""The rays of a LiDAR that graze the board's edges."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rigcal.arrays import Floats, rms, unit
from rigcal.optim.least_squares import Solution, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.rig.model import BEAM_WIDTH_BIAS, BEAM_WIDTH_SLOPE, CENTRE, SIZE, SKEW, RigModel
from rigcal.registration.rig.terms.base import BoardTerm, ErrorFigure, Outlier, TermInputs, winsorised
from rigcal.registration.rig.terms.ray_hits import RayHits, RayResiduals, ScanGroup, owners_of
from rigcal.registration.rig.terms.scan_error import scan_outlier, used_freedom

# Both in standard deviations of one edge point. A scan is an outlier when most of its edge points are past the limit.
_ROBUST_SCALE = 3.0
_OUTLIER_LIMIT = 4
# No board is cut more exactly, in metres.
MIN_NOISE = 5e-4
# The share of the edge points that a summary counts: hands and stands put some far off the outline.
_SUMMARISED_SHARE = 0.9


class EdgeTerm(BoardTerm):
    """r = (d(p - e) - w0 - w1 rho) / sqrt(s^2 / 12 + sigma^2).

    p is where an edge ray meets the board's plane, at the range rho, and e is the scan's own error within that plane.
    d is the signed distance past the outline, or into a hole. w0 + w1 rho is the beam-width bias. The true crossing
    lies anywhere within the firing step, which spans s across the edge.
    """

    kind = "edge"
    figure = ErrorFigure("edge_mm", "edges (mm)", 1e3)
    first_noise = np.array([0.006])
    negligible_noise = 2e-3

    def __init__(self, group: ScanGroup, sigma: float, state: State) -> None:
        rays = [sighting.found.edge_rays[sighting.edges] for sighting in group.sightings]
        steps = np.concatenate([sighting.found.edge_steps[sighting.edges] for sighting in group.sightings])
        self.sensor, self._group = group.lidar, group
        self._owners, self._rays = owners_of(rays), np.concatenate(rays)
        self._on_rim = np.concatenate([one.found.edge_holes[one.edges] >= 0 for one in group.sightings])
        hits, measured = self._measure(state)
        spans = hits.ranges * (measured.d_ray * hits.to_board_axes(steps)).sum(axis=1)
        self._sigmas = np.sqrt(spans**2 / 12 + sigma**2)

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        return [cls(group, cls.noise(inputs.model, group.lidar)[0], inputs.state) for group in inputs.scan_groups]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, measured = self._measure(state)
        if not jacobians:
            return ResidualBlock((measured.residuals / self._sigmas)[:, None], robust_scale=_ROBUST_SCALE)
        return hits.block(measured, self._sigmas, _ROBUST_SCALE)

    @classmethod
    def estimate_noise(cls, terms: Sequence[Self], model: RigModel, solution: Solution) -> Floats | None:
        """One Fisher scoring step on the variance that every edge point has beyond its firing step's."""
        variances = np.concatenate([term._sigmas for term in terms]) ** 2
        count = len(variances)
        if not count:
            return None
        squares = winsorised(np.concatenate([term._distances(solution.state) for term in terms]) ** 2, variances)
        absorbed = used_freedom([term._group for term in terms], model, solution)[2:5].sum()
        squares *= count / max(count - absorbed, count / 3)
        change = np.average(squares - variances, weights=variances**-2)
        return np.sqrt(np.maximum(cls.noise(model, terms[0].sensor) ** 2 + change, MIN_NOISE**2))

    @classmethod
    def outliers(cls, terms: Sequence[Self], state: State) -> Iterator[Outlier]:
        for term in terms:
            distances = np.abs(term._distances(state))
            for owner, view in enumerate(term._group.views):
                own = term._owners == owner
                stray = own & (distances > _OUTLIER_LIMIT * term._sigmas)
                if 2 * stray.sum() > own.sum():
                    yield scan_outlier(view, term.sensor, f"its edges lie {1e3 * np.median(distances[stray]):.0f} mm")

    def view_errors(self, state: State) -> Iterator[tuple[int, Floats]]:
        distances = self._distances(state)
        return ((view, distances[self._owners == owner]) for owner, view in enumerate(self._group.views))

    @classmethod
    def summarise(cls, errors: Floats) -> float:
        return rms(np.sort(np.abs(errors))[: int(np.ceil(_SUMMARISED_SHARE * len(errors)))])

    def _distances(self, state: State) -> Floats:
        return self._measure(state)[1].residuals

    def _measure(self, state: State) -> tuple[RayHits, RayResiduals]:
        board, rim = self._group.board, self._on_rim
        hits = RayHits(self._group, state, self._owners, self._rays)
        d_roll = hits.points[:, 1::-1] * (-1, 1)
        points = hits.points[:, :2] - hits.scan_errors[:, 3:5] - hits.scan_errors[:, 2:3] * d_roll
        outside, normals, d_outline = _outside_outline(points, state.vectors["outline", board.name])
        if rim.any():
            outside[rim], normals[rim] = _inside_holes(points[rim], board.holes)
            d_outline[rim] = 0
        d_scan_error = np.zeros((len(points), 6))
        d_scan_error[:, 2], d_scan_error[:, 3:5] = -(normals * d_roll).sum(axis=1), -normals
        d_lidar = np.zeros((len(outside), 3))
        d_lidar[:, BEAM_WIDTH_BIAS], d_lidar[:, BEAM_WIDTH_SLOPE] = -1, -hits.ranges
        d_ray = np.column_stack([normals, -(normals * hits.rays[:, :2]).sum(axis=1) / hits.cosines])
        d_global = {("lidar", self.sensor): d_lidar, ("outline", board.name): d_outline}
        residuals = outside + d_lidar @ state.vectors["lidar", self.sensor]
        return hits, RayResiduals(residuals, d_ray, d_global, d_scan_error)


def _outside_outline(points: Floats, outline: Floats) -> tuple[Floats, Floats, Floats]:
    """Distance past the nearest side, that side's outward normal, and the distance's Jacobian over the outline."""
    cos, sin = np.cos(outline[SKEW]), np.sin(outline[SKEW])
    axes, arms = np.array([[cos, sin], [-sin, cos]]), points - outline[CENTRE]
    along = arms @ axes.T
    past = np.abs(along) - outline[SIZE] / 2
    side, each = past.argmax(axis=1), np.arange(len(points))
    normals = axes[side] * np.where(along[each, side] < 0, -1, 1)[:, None]
    jacobian = np.zeros((len(points), 5))
    jacobian[:, CENTRE] = -normals
    jacobian[:, SKEW] = normals[:, 0] * arms[:, 1] - normals[:, 1] * arms[:, 0]
    jacobian[each, SIZE.start + side] = -0.5
    return past[each, side], normals, jacobian


def _inside_holes(points: Floats, holes: Floats) -> tuple[Floats, Floats]:
    towards = holes[:, :2] - points[:, None]
    inside = holes[:, 2] - np.linalg.norm(towards, axis=2)
    nearest = np.arange(len(points)), np.abs(inside).argmin(axis=1)
    return inside[nearest], np.nan_to_num(unit(towards[nearest]))
