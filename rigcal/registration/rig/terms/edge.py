"""The rays of a LiDAR that graze the board's edges."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rigcal.arrays import Floats, rms, unit
from rigcal.optim.least_squares import Prior, Solution, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.problem.nuisances import BEAM_WIDTH
from rigcal.registration.rig.model import CENTRE, SIZE, SKEW, RigModel
from rigcal.registration.rig.terms.base import BoardTerm, ErrorFigure, Outlier, TermInputs, winsorised
from rigcal.registration.rig.terms.ray_hits import RayHits, RayResiduals, ScanGroup, owners_of
from rigcal.registration.rig.terms.scan_error import scan_outlier, used_freedom
from rigcal.registration.rig.views import LinkedView

# Both in standard deviations of one edge point. A scan is an outlier when most of its edge points are past the limit.
_ROBUST_SCALE = 3.0
_OUTLIER_LIMIT = 4
# No board is cut more exactly, in metres.
MIN_NOISE = 5e-4
# The share of the edge points that a summary counts: hands and stands put some far off the outline.
_SUMMARISED_SHARE = 0.9
# Where a pattern shows the edges' lag, it is fitted under this wide a prior: in metres, and in metres a metre of range.
LAG_SIGMAS = (0.01, 0.004)
# All edge points of a scan err together by about this against its pattern, in metres: hands, mixed returns, blooming.
_COMMON_ERROR = 0.004


class EdgeTerm(BoardTerm):
    """r = (d(p - e) - w0 - w1 rho + (l0 + l1 rho) t) / sqrt(s^2 / 12 + sigma^2).

    p is where an edge ray meets the board's plane, at the range rho, and e is the scan's own error within that plane.
    d is the signed distance past the outline, or into a hole. w0 + w1 rho is the beam-width bias. Leading and
    trailing edges may differ by a lag l0 + l1 rho along the scan line, whose part across the edge is t. The true
    crossing lies anywhere within the firing step, which spans s across the edge.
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
        # With no pattern the scan's own error takes up what its edges have in common. Beside one, n edge points must
        # count for no more than that allows, which is the design effect of a cluster sample.
        counts = np.array(
            [len(scan_rays) * bool(one.pattern) for scan_rays, one in zip(rays, group.sightings, strict=True)]
        )
        self._weighing_sigmas = np.sqrt(self._sigmas**2 + counts[self._owners] / 2 * _COMMON_ERROR**2)

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        groups = [group for group in inputs.scan_groups if any(len(one.found.edge_rays) for one in group.sightings)]
        return [cls(group, cls.noise(inputs.model, group.lidar)[0], inputs.state) for group in groups]

    @classmethod
    def priors(cls, model: RigModel, views: Sequence[LinkedView]) -> list[Prior]:
        """The lag starts held: without a pattern to tell it from, it is a rotation of the LiDAR."""
        widths = [Prior.about(("beam_width", lidar), [0, 0], BEAM_WIDTH) for lidar in model.lidars]
        return [*widths, *(Prior.held(("edge_lag", lidar), [0, 0]) for lidar in model.lidars)]

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        hits, measured = self._measure(state)
        if not jacobians:
            return ResidualBlock((measured.residuals / self._weighing_sigmas)[:, None], robust_scale=_ROBUST_SCALE)
        return hits.block(measured, self._weighing_sigmas, _ROBUST_SCALE)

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
                in_scan = term._owners == owner
                stray = in_scan & (distances > _OUTLIER_LIMIT * term._sigmas)
                # A scan whose pattern matches has found the board, whatever hides its edges.
                if 2 * stray.sum() > in_scan.sum() and not term._group.sightings[owner].pattern:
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
        places = hits.places
        outside, normals, d_outline = outside_outline(places, state.vectors["outline", board.name])
        if rim.any():
            outside[rim], normals[rim] = _inside_holes(places[rim], board.holes)
            d_outline[rim] = 0
        d_ray, d_scan_error = hits.in_plane_jacobians(normals)
        with_range = np.column_stack([np.ones(len(places)), hits.ranges])
        d_global = {
            ("beam_width", self.sensor): -with_range,
            ("edge_lag", self.sensor): with_range * hits.along_scan_line(d_ray)[:, None],
        }
        residuals = outside + sum(d @ state.vectors[key] for key, d in d_global.items())
        return hits, RayResiduals(residuals, d_ray, d_global | {("outline", board.name): d_outline}, d_scan_error)


def outside_outline(points: Floats, outline: Floats) -> tuple[Floats, Floats, Floats]:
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
