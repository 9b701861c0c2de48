"""The printed pattern in each scan, looked for about where a rough solution puts the board."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, cross, unit
from rigcal.geometry.hulls import planar_rotation
from rigcal.geometry.planes import scattered_picks
from rigcal.optim.least_squares import Solution
from rigcal.registration.rig.model import CENTRE
from rigcal.registration.rig.pattern_placement import ScanShades, place_pattern
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.terms.ray_hits import RayHits, ScanGroup
from rigcal.registration.rig.views import LinkedView, PatternMatch
from rigcal.targets.in_scans.pattern import MIN_CORRELATION, SEARCH_STEP, correlations, fit_pattern, shift_grid
from rigcal.targets.ink import Ink
from rigcal.verdict import Finding

# Chance gives a correlation of 1 / sqrt(samples). A match must beat that so many times, as it is the best of many.
MIN_SIGNIFICANCE = 6.0
# Each scan looks this far from the place that suits them all, in features.
_OWN_SEARCH = 1 / 3
# What a correlation loses for each feature of that distance, and the share by which another square refutes it.
_DISTANCE_PENALTY = 0.02
_REFUTING_MARGIN = 0.08
# How well lines that run beside the pattern's borders place it across them, in radians.
_LEVEL_SIGMA = 0.001
# A dark bias is used once it is this many standard errors from zero.
_DARK_BIAS_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Patterned:
    """The views with the patterns that were found, and the ``doubts`` about which square is which."""

    views: list[LinkedView]
    doubts: list[Finding]


def with_patterns(problem: Problem, solution: Solution | None = None) -> Patterned | None:
    """The pattern in the scans that lacked it and show it. None if there are none.

    ``solution`` is the problem's, or one of much the same views, if it has been solved.
    """
    views, changed, doubts = problem.solved_views(), False, []
    for group in problem.scan_groups:
        lacking = [owner for owner, sighting in enumerate(group.sightings) if sighting.pattern is None]
        samples = {owner: one for owner in lacking if (one := _samples(problem, group, owner))}
        if not samples or not group.board.inks:
            continue
        shift: Floats = np.zeros(2)
        in_doubt: list[Finding] = []
        # Once some scans have their pattern, the solve has put it in place for the rest.
        if len(lacking) == len(group.sightings):
            key = ("outline", group.board.name)
            covariance = solution.covariance([key])[CENTRE, CENTRE] if solution else None
            placement = place_pattern(list(samples.values()), group.board, problem.model.vectors[key], covariance)
            if placement is None:
                continue
            shift, in_doubt = placement.shift, placement.doubts(group.lidar)
        for owner, one in samples.items():
            sighting, view = group.sightings[owner], views[group.views[owner]]
            if match := _match(one, group.board.inks, shift, len(sighting.found.points)):
                scans = {**view.scans, group.lidar: replace(sighting, pattern=match)}
                views[group.views[owner]], changed = replace(view, scans=scans), True
                doubts += in_doubt
    return Patterned(_without_dark_bias(views), list(dict.fromkeys(doubts))) if changed else None


def _samples(problem: Problem, group: ScanGroup, owner: int) -> ScanShades | None:
    found = group.sightings[owner].found
    shades = np.concatenate([found.shades, np.zeros(len(found.lost_rays))])
    if not len(found.shades) or not shades.std():
        return None
    rays = np.vstack([unit(found.points), found.lost_rays])
    hits = RayHits(group, problem.state, np.full(len(rays), owner), rays)
    axis = hits.to_board_axes(np.broadcast_to(found.spin_axis, rays.shape))[0]
    line_direction = np.nan_to_num(unit((axis[1], -axis[0])))
    images = problem.views[group.views[owner]].images.values()
    inks = {group.board.ink_with(seen.dark_square) for seen in images} - {None}
    ink = inks.pop() if len(inks) == 1 else None
    return ScanShades(rays, shades, hits.places, float(hits.ranges.mean()), line_direction, ink)


def _match(samples: ScanShades, inks: Sequence[Ink], start: Floats, returns: int) -> PatternMatch | None:
    feature = inks[0].feature
    near, slips = start + shift_grid(_OWN_SEARCH * feature, SEARCH_STEP * feature), shift_grid(feature, feature)
    scores = correlations(samples.places, samples.shades, inks, near, samples.distance)
    # Among ties, the nearest.
    scores -= _DISTANCE_PENALTY * np.linalg.norm(near - start, axis=1) / feature
    which, place = divmod(int(scores.argmax()), len(near))
    fit = fit_pattern(
        samples.places, samples.shades, inks[which], near[place], samples.distance, samples.line_direction
    )
    if fit is None or fit.correlation < max(MIN_CORRELATION, MIN_SIGNIFICANCE / np.sqrt(len(samples.rays))):
        return None
    rivals = correlations(samples.places, samples.shades, inks, fit.shift + slips, samples.distance).max(axis=0)
    if rivals.max() > (1 + _REFUTING_MARGIN) * rivals[len(slips) // 2]:
        return None

    # A ray is a projective function of its place on the board, so a linear fit gives it up to its length.
    arm = np.array([inks[which].half[0], 0])
    homogeneous = np.column_stack([samples.places - fit.centre, np.ones(len(samples.places))])
    rays = unit(np.array([[0, 0, 1], [*arm, 1]]) @ _rays_from_places(homogeneous, samples.rays))
    places = fit.centre + fit.shift + np.array([np.zeros(2), planar_rotation(fit.roll) @ arm])
    rows_from_fit = np.array([[1, 0, 0], [0, 1, 0], [0, 1, arm[0]]])
    covariance = rows_from_fit @ fit.covariance @ rows_from_fit.T + np.diag(
        _level_variances(samples, inks[which])[[0, 1, 1]]
    )
    return PatternMatch(rays, places, covariance, fit.cover[:returns])


def _level_variances(samples: ScanShades, ink: Ink) -> Floats:
    """Along x and y. A line that runs beside a border and never crosses it shows the footprint, not the place."""
    rises = np.abs(samples.line_direction) * 2 * ink.half[::-1]
    is_level = samples.line_direction.any() & (rises < ink.feature)
    return is_level * (_LEVEL_SIGMA * samples.distance) ** 2


def _rays_from_places(homogeneous: Floats, rays: Floats) -> Floats:
    """The 3x3 homography H for which each row of ``homogeneous @ H`` lies along its ray, by the DLT."""
    picks = scattered_picks(len(rays), 40)
    crossed = cross(rays[picks, None], np.eye(3))
    equations = np.einsum("ni,njk->nkij", homogeneous[picks], crossed).reshape(-1, 9)
    homography = np.linalg.svd(equations, full_matrices=False)[2][-1].reshape(3, 3)
    return homography * np.sign(homography[2] @ rays.mean(axis=0))


def _without_dark_bias(views: list[LinkedView]) -> list[LinkedView]:
    """Dark ink reads long on many LiDARs. Each is given the mean of what its scans show, if that stands out."""
    for lidar in {name for view in views for name in view.scans}:
        shown = [scan for view in views if (scan := view.scans.get(lidar)) and scan.pattern]
        biases = np.array([scan.fitted_dark_bias for scan in shown])
        if len(biases) < 3 or abs(biases.mean()) < _DARK_BIAS_SIGMAS * biases.std(ddof=1) / np.sqrt(len(biases)):
            continue
        usual_cover = float(np.mean([scan.pattern.cover.mean() for scan in shown if scan.pattern]))
        for index, view in enumerate(views):
            if (scan := view.scans.get(lidar)) and scan.pattern:
                levelled = replace(scan, dark_bias=float(biases.mean()), usual_cover=usual_cover)
                views[index] = replace(view, scans={**view.scans, lidar: levelled})
    return views
