"""A template fitted in a window: how much it looks like the board, and what it hands to the solvers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats, rms
from rigcal.geometry.hulls import turn
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform
from rigcal.targets.in_scans.edge_points import EdgePoints
from rigcal.targets.in_scans.placing import settle_free_sides
from rigcal.targets.in_scans.shades import lost_returns, shades_of
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.template import SIDES, Template
from rigcal.targets.in_scans.window import MIN_POINTS, PlaneWindow
from rigcal.targets.observations import BoardInScan

MIN_EDGE_POINTS = 4
# Returns this close to an edge may be mixed with the background.
_EDGE_INSET = 0.012
# More returns than this add time and no accuracy, as a scan's own error outweighs their noise.
MAX_POINTS = 4000
# Returns that spread less than this share of the board's short side, one sigma, lie on one line.
MIN_SPREAD = 0.04


@dataclass(frozen=True, eq=False)
class TemplateMatch:
    """``agreeing`` marks the edge points that lie on the template."""

    window: PlaneWindow
    edge_points: EdgePoints
    template: Template
    shape: BoardShape
    agreeing: Bools

    @classmethod
    def of(cls, window: PlaneWindow, edge_points: EdgePoints, template: Template, shape: BoardShape) -> TemplateMatch:
        agreeing = template.agreeing(edge_points)
        settled = settle_free_sides(template, window, edge_points.select(agreeing), shape)
        return cls(
            window, edge_points, settled, shape, agreeing if settled is template else settled.agreeing(edge_points)
        )

    @cached_property
    def pose(self) -> Transform:
        axes = self.window.axes
        rotation = np.column_stack([axes[:, :2] @ turn(self.template.angle), axes[:, 2]])
        return Transform.from_parts(rotation, self.window.origin + axes[:, :2] @ self.template.centre)

    @cached_property
    def distances(self) -> Floats:
        return self.template.nearest(self.window.xy)[0]

    @cached_property
    def on_board(self) -> Bools:
        # The cut is wide and about the final plane, so that it takes nothing from the noise.
        near = np.abs(self.window.depth) < max(4.5 * self.window.sigma, self.window.tolerance)
        return near & (self.distances < -_EDGE_INSET)

    @property
    def framed(self) -> bool:
        """Whether a second look would show nothing new: the window holds the template, and little else on its plane."""
        reach = np.abs(self.template.centre) + np.abs(turn(self.template.angle)) @ self.template.half
        held = (self.window.half - reach > 0.5 * self.shape.border).all()
        return bool(held and self.spilled < 0.03 and self.window.lines is not None)

    @cached_property
    def spilled(self) -> float:
        """The share of the returns on the plane that lie off the template."""
        return float((self.distances[self.window.on_plane] > 0.03).mean())

    @cached_property
    def usable(self) -> bool:
        return bool(self.agreeing.sum() >= MIN_EDGE_POINTS and self.on_board.sum() >= MIN_POINTS)

    @property
    def see_through(self) -> float:
        """The share of the rays at the template that pass through it."""
        inside = self.distances < -_EDGE_INSET
        return float((inside & self.window.behind).sum() / max(inside.sum(), 1))

    @cached_property
    def cost(self) -> float:
        """Zero for a solid rectangle of the right size, with its holes, that stands clear of everything."""
        if not self.usable:
            return np.inf
        agreeing = self.agreeing
        distances, _, edges = self.template.nearest(self.edge_points.xy[agreeing], self.edge_points.outwards[agreeing])
        counted = agreeing | ~self.edge_points.slender(self.shape)
        unexplained = 1 - agreeing.sum() / (counted.sum() + self.edge_points.blocked + 2)
        seen = np.ptp(self.template.local(self.window.xy[self.on_board]), axis=0)
        unseen = 1 - (seen / (2 * self.template.half)).prod()
        lost_holes = 1 - len(np.unique(edges[edges >= SIDES])) / len(self.shape.holes) if len(self.shape.holes) else 0
        lost_sides = SIDES - len(np.unique(edges[edges < SIDES]))
        wrong_size = self.shape.size_error(2 * self.template.half)
        misfit = rms(distances) / self.shape.scale
        not_solid = 3 * self.see_through + self.spilled + 0.6 * unseen
        # A curved thing passes for a plane with much noise.
        not_solid += 20 * max(self.window.sigma - 0.015, 0)
        return float(1.5 * unexplained + not_solid + lost_holes + 0.12 * lost_sides + 2 * wrong_size + 8 * misfit)

    def result(self) -> BoardInScan:
        window, edge_points = self.window, self.edge_points.select(self.agreeing)
        distances, _, edges = self.template.nearest(edge_points.xy, edge_points.outwards)
        kept, lost = scattered_picks(int(self.on_board.sum()), MAX_POINTS), lost_returns(window)
        lost = lost[self.template.nearest(lost)[0] < -_EDGE_INSET]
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


def flat_part(window: PlaneWindow, template: Template, shape: BoardShape) -> BoardInScan | None:
    """The returns on a template that no edges mark. None unless they span a plane."""
    nothing = np.zeros((0, 2))
    match = TemplateMatch(window, EdgePoints(nothing, nothing), template, shape, np.zeros(0, bool))
    places = window.xy[match.on_board]
    if len(places) < MIN_POINTS or np.linalg.eigvalsh(np.cov(places.T))[0] < (MIN_SPREAD * shape.scale) ** 2:
        return None
    return match.result()
