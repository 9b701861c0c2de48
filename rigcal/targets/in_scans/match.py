"""A template fitted in a window: how much it looks like the board, and what it hands to the solvers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, rms
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform
from rigcal.targets.in_scans.edge_points import EdgePoints
from rigcal.targets.in_scans.placing import settle_free_sides
from rigcal.targets.in_scans.shades import lost_returns, shades_of
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.template import SIDES, NearestEdges, Template
from rigcal.targets.in_scans.window import MIN_POINTS, PlaneWindow
from rigcal.targets.observations import BoardInScan

MIN_EDGE_POINTS = 4
# Returns this close to an edge may be mixed with the background.
_EDGE_INSET = 0.012
# More returns than this add time and no accuracy, as a scan's own error outweighs their noise.
MAX_POINTS = 4000
# Returns that spread less than this share of the board's short side, one sigma, lie on one line.
MIN_SPREAD = 0.04
# A return is on the board within this many sigmas of its plane.
_ON_BOARD_SIGMAS = 4.5
# One lies off the template past this many metres. A window frames the board if under this share of them do.
_OFF_TEMPLATE = 0.03
MAX_SPILLED = 0.03
# A curved thing passes for a plane with more noise than this, in metres.
_FLAT_SIGMA = 0.015
# What each flaw adds to a match's cost, against one for the share of holes that are lost.
_SEE_THROUGH_COST = 3
_UNSEEN_COST = 0.6
_CURVATURE_COST = 20
_UNEXPLAINED_COST = 1.5
_LOST_SIDE_COST = 0.12
_WRONG_SIZE_COST = 2
_MISFIT_COST = 8


@dataclass(frozen=True, eq=False)
class TemplateMatch:
    window: PlaneWindow
    edge_points: EdgePoints
    template: Template
    shape: BoardShape

    @classmethod
    def of(cls, window: PlaneWindow, edge_points: EdgePoints, template: Template, shape: BoardShape) -> TemplateMatch:
        match = cls(window, edge_points, template, shape)
        settled = settle_free_sides(template, window, match.edge_counts[:SIDES] > 0, shape)
        return match if settled is template else cls(window, edge_points, settled, shape)

    @cached_property
    def nearest(self) -> NearestEdges:
        return self.template.nearest(self.edge_points.xy, self.edge_points.outwards)

    @cached_property
    def agreeing(self) -> Bools:
        """Which edge points lie on the template."""
        return self.template.agreeing(self.edge_points, self.nearest)

    @cached_property
    def edge_counts(self) -> Ints:
        """How many edge points lie on each side, and then on each hole."""
        return np.bincount(self.nearest.edges[self.agreeing], minlength=SIDES + len(self.shape.holes))

    @cached_property
    def pose(self) -> Transform:
        axes = self.window.axes
        rotation = np.column_stack([axes[:, :2] @ self.template.rotation, axes[:, 2]])
        return Transform.from_parts(rotation, self.window.origin + axes[:, :2] @ self.template.centre)

    @cached_property
    def distances(self) -> Floats:
        return self.template.distances(self.window.xy)

    @cached_property
    def on_board(self) -> Bools:
        # The cut is wide and about the final plane, so that it takes nothing from the noise.
        near = np.abs(self.window.depth) < max(_ON_BOARD_SIGMAS * self.window.sigma, self.window.tolerance)
        return near & (self.distances < -_EDGE_INSET)

    @property
    def framed(self) -> bool:
        """Whether a second look would show nothing new: the window holds the template, and little else on its plane."""
        extent = np.abs(self.template.centre) + np.abs(self.template.rotation) @ self.template.half
        held = (self.window.half - extent > 0.5 * self.shape.border).all()
        return bool(held and self.spilled < MAX_SPILLED and self.window.lines is not None)

    @cached_property
    def spilled(self) -> float:
        """The share of the returns on the plane that lie off the template."""
        return _share(self.distances > _OFF_TEMPLATE, self.window.on_plane)

    @cached_property
    def usable(self) -> bool:
        return bool(
            np.count_nonzero(self.agreeing) >= MIN_EDGE_POINTS and np.count_nonzero(self.on_board) >= MIN_POINTS
        )

    @property
    def see_through(self) -> float:
        """The share of the rays at the template that pass through it."""
        return _share(self.window.behind, self.distances < -_EDGE_INSET)

    @cached_property
    def cost(self) -> float:
        """Zero for a solid rectangle of the right size, with its holes, that stands clear of everything."""
        if not self.usable:
            return np.inf
        agreeing = self.agreeing
        is_lost = (self.edge_counts == 0).tolist()
        counted = agreeing | ~self.edge_points.slender(self.shape)
        unexplained = 1 - np.count_nonzero(agreeing) / (np.count_nonzero(counted) + self.edge_points.blocked + 2)
        x, y = self.template.local(self.window.xy.compress(self.on_board, axis=0)).T
        unseen = 1 - (x.max() - x.min()) * (y.max() - y.min()) / (4 * self.template.half[0] * self.template.half[1])
        lost_holes = sum(is_lost[SIDES:]) / max(len(self.shape.holes), 1)
        lost_sides = sum(is_lost[:SIDES])
        wrong_size = self.shape.size_error(2 * self.template.half)
        misfit = rms(self.nearest.distances[agreeing]) / self.shape.scale
        not_solid = _SEE_THROUGH_COST * self.see_through + self.spilled + _UNSEEN_COST * unseen
        not_solid += _CURVATURE_COST * max(self.window.sigma - _FLAT_SIGMA, 0)
        poor_edges = _UNEXPLAINED_COST * unexplained + lost_holes + _LOST_SIDE_COST * lost_sides
        return float(not_solid + poor_edges + _WRONG_SIZE_COST * wrong_size + _MISFIT_COST * misfit)

    def result(self) -> BoardInScan:
        window, edge_points = self.window, self.edge_points.select(self.agreeing)
        distances, edges = self.nearest.distances[self.agreeing], self.nearest.edges[self.agreeing]
        kept, lost = scattered_picks(int(self.on_board.sum()), MAX_POINTS), lost_returns(window)
        lost = lost[self.template.distances(lost) < -_EDGE_INSET]
        lost = lost[scattered_picks(len(lost), len(lost) * len(kept) // int(self.on_board.sum()))]
        return BoardInScan(
            points=window.sweep.points[window.indices[self.on_board][kept]],
            edge_rays=window.rays_to(edge_points.xy),
            edge_steps=window.rays_to(edge_points.xy + edge_points.steps / 2)
            - window.rays_to(edge_points.xy - edge_points.steps / 2),
            edge_holes=np.maximum(edges - SIDES, -1),
            lidar_from_outline=self.pose,
            size=(2 * float(self.template.half[0]), 2 * float(self.template.half[1])),
            misfit=rms(distances) if len(distances) else 0,
            shades=shades_of(window, self.on_board)[kept],
            lost_rays=window.rays_to(lost),
            spin_axis=np.zeros(3) if window.lines is None else window.lines.axis,
        )


def _share(which: Bools, among: Bools) -> float:
    return float(np.count_nonzero(which & among) / max(int(np.count_nonzero(among)), 1))


def flat_part(window: PlaneWindow, template: Template, shape: BoardShape) -> BoardInScan | None:
    """The returns on a template that no edges mark. None unless they span a plane."""
    nothing = np.zeros((0, 2))
    match = TemplateMatch(window, EdgePoints(nothing, nothing), template, shape)
    places = window.xy[match.on_board]
    if len(places) < MIN_POINTS or np.linalg.eigvalsh(np.cov(places.T))[0] < (MIN_SPREAD * shape.scale) ** 2:
        return None
    return match.result()
