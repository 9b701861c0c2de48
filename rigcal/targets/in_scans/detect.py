"""The board in a whole scan, with no hint or from a prediction."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby, islice

import numpy as np

from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.targets.board import Board
from rigcal.targets.in_scans.edge_points import EdgePoints, find_edge_points
from rigcal.targets.in_scans.match import MIN_EDGE_POINTS, TemplateMatch, flat_part
from rigcal.targets.in_scans.patches import Patch, find_patches
from rigcal.targets.in_scans.placing import place_templates
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.strips import strip_edge_points
from rigcal.targets.in_scans.sweep import RangeScan
from rigcal.targets.in_scans.template import Template, fit_template, fit_templates
from rigcal.targets.in_scans.window import PlaneWindow, open_window
from rigcal.targets.observations import BoardInScan

MIN_PATCHES = 6
MAX_PATCHES = 12
MAX_CANDIDATES = 8
# On the scales of cost: poor patches are tried only until there is a good match.
_POOR_PATCH = 1.1
_GOOD_MATCH = 0.7
_LEEWAY = 0.8
MAX_COST = 3.0
# The template's correspondence distances in metres, one a step: from a patch, from a prediction, and in the last fit.
_FROM_PATCH = (0.04, 0.03, 0.02, 0.015)
_FROM_PREDICTION = (0.1, 0.07, 0.05, 0.03, 0.02)
_FINAL = (0.02, 0.015)
# A predicted board is there if at most this share of the rays pass through it, and this share of its edges agree.
MAX_SEE_THROUGH = 0.2
MIN_AGREEING = 0.4
# Two matches that overlap by more than this are one.
MAX_OVERLAP = 0.6


def find_board_in_scan(scan: Scan, board: Board) -> list[BoardInScan]:
    """The flat things that may be the board, best first. Agreement across views has to choose among them."""
    sweep, shape = RangeScan(scan), BoardShape.of(board, board.size)
    patches = islice(find_patches(sweep, shape), MAX_PATCHES)
    rough = _matches(sweep, islice(patches, MIN_PATCHES), shape)
    for patch in patches:
        if patch.cost > _POOR_PATCH and any(match.cost < _GOOD_MATCH for match in rough):
            break
        rough += _matches(sweep, [patch], shape)
    # A second look, from the template, takes in what the patch missed and leaves out what clung to it.
    exact = [
        match if match.framed else _measure(sweep, match.pose, match.template, shape, _FINAL)
        for match in _best_distinct(rough, 2 * _LEEWAY)
    ]
    return [match.result() for match in _best_distinct([match for match in exact if match], 1.5 * _LEEWAY)]


def measure_board_near(
    scan: Scan, board: Board, lidar_from_outline: Transform, size: tuple[float, float]
) -> BoardInScan | None:
    """The board where it is predicted to a few centimetres and degrees, or None if it is not there.

    The result keeps the prediction's axes, and so its numbering of the holes. Where no edges show, as on a wall, it is
    whatever is flat there, and only a pattern can prove it the board.
    """
    sweep, shape = RangeScan(scan), BoardShape.of(board, size)
    template = Template(np.zeros(2), 0, shape.usual / 2, shape.holes)
    rough = _measure(sweep, lidar_from_outline, template, shape, _FROM_PREDICTION)
    match = rough and _measure(sweep, rough.pose, rough.template, shape, _FINAL)
    if match is None or match.see_through > MAX_SEE_THROUGH or match.agreeing.mean() < MIN_AGREEING:
        return _without_edges(sweep, lidar_from_outline, shape) if board.inks else None
    return match.result()


def _without_edges(sweep: RangeScan, pose: Transform, shape: BoardShape) -> BoardInScan | None:
    window = open_window(sweep, pose, shape.usual / 2, shape.border)
    return None if window is None else flat_part(window, Template(np.zeros(2), 0, shape.usual / 2, shape.holes), shape)


def _matches(sweep: RangeScan, patches: Iterable[Patch], shape: BoardShape) -> list[TemplateMatch]:
    """The best template for each patch that has edges."""
    starts: list[tuple[PlaneWindow, EdgePoints, Template]] = []
    for patch in patches:
        if window := open_window(sweep, patch.lidar_from_patch, patch.half, shape.border):
            edge_points = find_edge_points(window, shape)
            broad = edge_points.select(~edge_points.slender(shape))
            if len(broad) >= MIN_EDGE_POINTS:
                starts += [(window, edge_points, start) for start in place_templates(window, broad, shape)]
    fits = fit_templates([(start, edge_points) for _, edge_points, start in starts], shape, _FROM_PATCH)
    matches = [
        TemplateMatch.of(window, points, fit, shape) for (window, points, _), fit in zip(starts, fits, strict=True)
    ]
    return [
        min(in_window, key=lambda match: match.cost)
        for _, in_window in groupby(matches, key=lambda match: match.window)
    ]


def _measure(
    sweep: RangeScan,
    pose: Transform,
    template: Template,
    shape: BoardShape,
    correspondence_distances: tuple[float, ...],
) -> TemplateMatch | None:
    """Fit a template anew, in a window about its ``pose``."""
    window = open_window(sweep, pose, template.half, shape.border)
    if window is None:
        return None
    edge_points = find_edge_points(window, shape)
    template = fit_template(
        replace(template, centre=np.zeros(2), angle=0), edge_points, shape, correspondence_distances
    )
    if window.lines is None:
        for _ in range(2):
            edge_points = strip_edge_points(window, template, shape)
            template = fit_template(template, edge_points, shape, _FINAL)
    match = TemplateMatch.of(window, edge_points, template, shape)
    return match if match.usable else None


def _best_distinct(matches: list[TemplateMatch], leeway: float) -> list[TemplateMatch]:
    """The matches within ``leeway`` of the best, less those that are the same surface over again."""
    kept: list[TemplateMatch] = []
    for match in sorted(matches, key=lambda match: match.cost):
        limit = min(kept[0].cost + leeway, MAX_COST) if kept else MAX_COST
        if match.cost < limit and not any(_overlap(match, other) > MAX_OVERLAP for other in kept):
            kept.append(match)
    return kept[:MAX_CANDIDATES]


def _overlap(one: TemplateMatch, other: TemplateMatch) -> float:
    if np.linalg.norm(one.window.origin - other.window.origin) > one.shape.usual.max():
        return 0
    first, second = (match.window.indices[match.on_board] for match in (one, other))
    return len(np.intersect1d(first, second, assume_unique=True)) / max(len(first), len(second))
