"""The board in a whole scan, with no hint or from a prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from rigcal.arrays import Bools, Floats, rms
from rigcal.geometry.hulls import turn
from rigcal.geometry.transform import Transform
from rigcal.sensors.scan import Scan
from rigcal.targets.board import Board
from rigcal.targets.in_scans.margins import Margins, find_margins
from rigcal.targets.in_scans.patches import Patch, find_patches
from rigcal.targets.in_scans.placing import place_templates
from rigcal.targets.in_scans.shape import Shape
from rigcal.targets.in_scans.strips import strip_margins
from rigcal.targets.in_scans.sweep import Sweep
from rigcal.targets.in_scans.template import SIDES, Template, fit_template
from rigcal.targets.in_scans.window import FEWEST_POINTS, Window, open_window
from rigcal.targets.observations import BoardInScan

_MOST_PATCHES, _MOST_CANDIDATES = 12, 8
_FEWEST_MARGINS = 4
# How far a window reaches past the board, as a share of its short side.
_BORDER = 0.25
# On the scales of unlikeness: poor patches are tried only until there is a good match.
_POOR_PATCH, _GOOD_MATCH, _LEEWAY, _MOST_UNLIKE = 1.1, 0.7, 0.8, 3.0
# Returns this close to an edge may be mixed with the background.
_EDGE_INSET = 0.012


def find_board_in_scan(scan: Scan, board: Board) -> list[BoardInScan]:
    """The flat things that may be the board, best first. Agreement across views has to choose among them."""
    sweep, shape = Sweep(scan), Shape.of(board, board.size)
    rough: list[_Match] = []
    for patch in islice(find_patches(sweep, shape), _MOST_PATCHES):
        if patch.unlikeness > _POOR_PATCH and any(match.unlikeness < _GOOD_MATCH for match in rough):
            break
        if match := _match(sweep, patch, shape):
            rough.append(match)
    # A second look, from the template, takes in what the patch missed and leaves out what clung to it.
    exact = [
        match if match.framed else _measure(sweep, match.pose, match.template, shape, (0.02, 0.015))
        for match in _best_distinct(rough, 2 * _LEEWAY)
    ]
    return [match.result() for match in _best_distinct([match for match in exact if match], 1.5 * _LEEWAY)]


def measure_board_near(
    scan: Scan, board: Board, lidar_from_outline: Transform, size: tuple[float, float]
) -> BoardInScan | None:
    """The board where it is predicted to a few centimetres and degrees, or None if it is not there.

    The result keeps the prediction's axes, and so its numbering of the holes.
    """
    sweep, shape = Sweep(scan), Shape.of(board, size)
    template = Template(np.zeros(2), 0, shape.usual / 2, shape.holes)
    rough = _measure(sweep, lidar_from_outline, template, shape, (0.1, 0.07, 0.05, 0.03, 0.02))
    match = rough and _measure(sweep, rough.pose, rough.template, shape, (0.02, 0.015))
    if match is None or match.see_through > 0.2 or match.agreeing.mean() < 0.4:
        return None
    return match.result()


@dataclass(frozen=True, eq=False)
class _Match:
    """A template fitted in a window."""

    window: Window
    margins: Margins
    template: Template
    shape: Shape

    @cached_property
    def pose(self) -> Transform:
        axes = self.window.axes
        rotation = np.column_stack([axes[:, :2] @ turn(self.template.angle), axes[:, 2]])
        return Transform.from_parts(rotation, self.window.origin + axes[:, :2] @ self.template.centre)

    @cached_property
    def agreeing(self) -> Bools:
        return self.template.agreeing(self.margins)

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
        held = (self.window.half - reach > 0.5 * _BORDER * self.shape.scale).all()
        return bool(held and self.spilled < 0.03 and self.window.lines is not None)

    @cached_property
    def spilled(self) -> float:
        """The share of the returns on the plane that lie off the template."""
        return float((self.distances[self.window.on_plane] > 0.03).mean())

    @cached_property
    def usable(self) -> bool:
        return bool(self.agreeing.sum() >= _FEWEST_MARGINS and self.on_board.sum() >= FEWEST_POINTS)

    @property
    def see_through(self) -> float:
        """The share of the rays at the template that pass through it."""
        inside = self.distances < -_EDGE_INSET
        return float((inside & self.window.behind).sum() / max(inside.sum(), 1))

    @cached_property
    def unlikeness(self) -> float:
        """Zero for a solid rectangle of the right size, with its holes, that stands clear of everything."""
        if not self.usable:
            return np.inf
        agreeing = self.agreeing
        distances, _, edges = self.template.nearest(self.margins.xy[agreeing])
        unexplained = 1 - agreeing.sum() / (len(self.margins) + self.margins.blocked + 2)
        seen = np.ptp(self.template.local(self.window.xy[self.on_board]), axis=0)
        unseen = 1 - (seen / (2 * self.template.half)).prod()
        lost_holes = 1 - len(np.unique(edges[edges >= SIDES])) / len(self.shape.holes) if len(self.shape.holes) else 0
        wrong_size = self.shape.size_error(2 * self.template.half)
        misfit = rms(distances) / self.shape.scale
        not_solid = 3 * self.see_through + self.spilled + 0.6 * unseen
        return float(1.5 * unexplained + not_solid + lost_holes + 2 * wrong_size + 8 * misfit)

    def result(self) -> BoardInScan:
        window, margins = self.window, self.margins.select(self.agreeing)
        distances, _, edges = self.template.nearest(margins.xy)
        return BoardInScan(
            points=window.sweep.points[window.indices[self.on_board]],
            edge_rays=window.rays_to(margins.xy),
            edge_steps=window.rays_to(margins.xy + margins.steps / 2) - window.rays_to(margins.xy - margins.steps / 2),
            edge_holes=np.maximum(edges - SIDES, -1),
            lidar_from_outline=self.pose,
            size=(2 * float(self.template.half[0]), 2 * float(self.template.half[1])),
            misfit=rms(distances),
        )


def _match(sweep: Sweep, patch: Patch, shape: Shape) -> _Match | None:
    window = open_window(sweep, patch.lidar_from_patch, patch.half, _BORDER * shape.scale)
    if window is None or len(margins := find_margins(window, shape)) < _FEWEST_MARGINS:
        return None
    starts = place_templates(window, margins, shape)
    fits = [fit_template(start, margins, shape, (0.04, 0.03, 0.02, 0.015)) for start in starts]
    return min((_Match(window, margins, fit, shape) for fit in fits), key=lambda match: match.unlikeness)


def _measure(
    sweep: Sweep, pose: Transform, template: Template, shape: Shape, reaches: tuple[float, ...]
) -> _Match | None:
    """Fit a template anew, in a window about its ``pose``."""
    window = open_window(sweep, pose, template.half, _BORDER * shape.scale)
    if window is None:
        return None
    margins = find_margins(window, shape)
    template = fit_template(replace(template, centre=np.zeros(2), angle=0), margins, shape, reaches)
    if window.lines is None:
        for _ in range(2):
            margins = strip_margins(window, template, shape)
            template = fit_template(template, margins, shape, (0.02, 0.015))
    match = _Match(window, margins, template, shape)
    return match if match.usable else None


def _best_distinct(matches: list[_Match], leeway: float) -> list[_Match]:
    """The matches within ``leeway`` of the best, less those that are the same surface over again."""
    kept: list[_Match] = []
    for match in sorted(matches, key=lambda match: match.unlikeness):
        limit = min(kept[0].unlikeness + leeway, _MOST_UNLIKE) if kept else _MOST_UNLIKE
        if match.unlikeness < limit and not any(_overlap(match, other) > 0.6 for other in kept):
            kept.append(match)
    return kept[:_MOST_CANDIDATES]


def _overlap(one: _Match, other: _Match) -> float:
    if np.linalg.norm(one.window.origin - other.window.origin) > one.shape.usual.max():
        return 0
    first, second = (match.window.indices[match.on_board] for match in (one, other))
    return len(np.intersect1d(first, second, assume_unique=True)) / max(len(first), len(second))
