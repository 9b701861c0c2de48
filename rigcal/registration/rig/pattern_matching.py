"""The printed pattern in each scan, looked for about where a rough solution puts the board."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, cross, unit
from rigcal.geometry.hulls import planar_rotation
from rigcal.geometry.planes import scattered_picks
from rigcal.registration.rig.model import SIZE
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.terms.ray_hits import RayHits, ScanGroup
from rigcal.registration.rig.views import LinkedView, PatternMatch
from rigcal.targets.in_scans.pattern import MIN_CORRELATION, SEARCH_STEP, correlations, fit_pattern
from rigcal.targets.ink import Ink

# Below this the ink does not show, in the scans together and at the search's blur.
MIN_POOLED_CORRELATION = 0.3
# Chance gives a correlation of 1 / sqrt(samples). A match must beat that so many times, as it is the best of many.
MIN_SIGNIFICANCE = 6.0
MAX_POOLED_SCANS = 8
# In features. Each scan looks this far from the pooled place; a place further off than _SLIP is another square.
_OWN_SEARCH = 1 / 3
_SLIP = 0.6
# The share by which a correlation must beat that of every slip, and by which a slip must beat it to refute it.
_SLIP_MARGIN = 0.02
_REFUTING_MARGIN = 0.08
# How far a pattern may lie from where the outline puts it, in metres.
MAX_SEARCH = 0.25
# How well lines that run beside the pattern's borders place it across them, in radians.
_LEVEL_SIGMA = 0.001
# A dark bias is used once it is this many standard errors from zero.
_DARK_BIAS_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class _Samples:
    """One scan's rays and their shades, and where they meet the board if its own error is taken out."""

    rays: Floats
    shades: Floats
    places: Floats
    distance: float
    # The scan lines' direction on the board; zero where there are none.
    line_direction: Floats


def with_patterns(problem: Problem, search: bool) -> list[LinkedView] | None:
    """The views, with the pattern in the scans that lacked it and show it. None if there are none.

    With ``search``, the outline may be far from where the solution has it about the pattern.
    """
    views, changed = problem.solved_views(), False
    for group in problem.scan_groups:
        lacking = [owner for owner, sighting in enumerate(group.sightings) if sighting.pattern is None]
        samples = {owner: one for owner in lacking if (one := _samples(problem, group, owner))}
        if not samples or not group.board.inks:
            continue
        margin = (problem.model.vectors["outline", group.board.name][SIZE] - group.board.pattern_size).max() / 2
        shift = _pooled_shift(list(samples.values()), group.board.inks, margin) if search else np.zeros(2)
        for owner, one in samples.items() if shift is not None else ():
            sighting, view = group.sightings[owner], views[group.views[owner]]
            if match := _match(one, group.board.inks, np.asarray(shift), len(sighting.found.points)):
                scans = {**view.scans, group.lidar: replace(sighting, pattern=match)}
                views[group.views[owner]], changed = replace(view, scans=scans), True
    return _without_dark_bias(views) if changed else None


def _samples(problem: Problem, group: ScanGroup, owner: int) -> _Samples | None:
    found = group.sightings[owner].found
    shades = np.concatenate([found.shades, np.zeros(len(found.lost_rays))])
    if not len(found.shades) or not shades.std():
        return None
    rays = np.vstack([unit(found.points), found.lost_rays])
    hits = RayHits(group, problem.state, np.full(len(rays), owner), rays)
    axis = hits.to_board_axes(np.broadcast_to(found.spin_axis, rays.shape))[0]
    line_direction = np.nan_to_num(unit((axis[1], -axis[0])))
    return _Samples(rays, shades, hits.places, float(hits.ranges.mean()), line_direction)


def _pooled_shift(samples: Sequence[_Samples], inks: Sequence[Ink], margin: float) -> Floats | None:
    """The shift that suits all scans. One scan's few lines may fit a square further on; the paper around stops many."""
    feature = inks[0].feature
    shifts = _grid(float(np.clip(margin, 0, MAX_SEARCH)) + _SLIP * feature, SEARCH_STEP * feature)
    pooled = [samples[index] for index in scattered_picks(len(samples), MAX_POOLED_SCANS)]
    scores = np.mean([correlations(s.places, s.shades, inks, shifts, s.distance).max(axis=0) for s in pooled], axis=0)
    if scores.max() < MIN_POOLED_CORRELATION:
        return None
    # Where places tie, as along lines that cross no rim of the pattern, the outline decides.
    tied = shifts[scores > (1 - _SLIP_MARGIN) * scores.max()]
    nearest = tied[np.linalg.norm(tied, axis=1).argmin()]
    is_unique = np.linalg.norm(tied - nearest, axis=1).max() < _SLIP * feature
    return nearest if is_unique or np.linalg.norm(nearest) < _OWN_SEARCH * feature else None


def _match(samples: _Samples, inks: Sequence[Ink], start: Floats, returns: int) -> PatternMatch | None:
    feature = inks[0].feature
    near, slips = start + _grid(_OWN_SEARCH * feature, SEARCH_STEP * feature), _grid(feature, feature)
    scores = correlations(samples.places, samples.shades, inks, near, samples.distance)
    # Among ties, the nearest.
    scores -= _SLIP_MARGIN * np.linalg.norm(near - start, axis=1) / feature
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


def _level_variances(samples: _Samples, ink: Ink) -> Floats:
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


def _grid(half_width: float, step: float) -> Floats:
    ticks = np.arange(-round(half_width / step), round(half_width / step) + 1) * step
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
