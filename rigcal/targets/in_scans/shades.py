"""What a scan's intensities say of light and dark on a board, whatever their scale and each beam's gain."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints
from rigcal.targets.in_scans.edge_points import point_spacing
from rigcal.targets.in_scans.window import PlaneWindow

# The quantiles of the intensities that stand for ink, and for paper. Every pattern is over a fifth paper.
_BLACK_QUANTILE = 0.02
_WHITE_QUANTILE = 0.85
# A line that shows less paper than this share of the usual lies on ink, or is too short, and takes the usual gain.
MIN_GAIN = 0.35
# Glints are cut off here, in units of the paper's shade.
MAX_SHADE = 1.3
# Along a line, a gap of more firing steps than this has lost returns. In a scattered cloud, a place has lost its
# return if the nearest is more point spacings away than this.
_GAP_STEPS = 2.5
_GAP_SPACINGS = 1.5
# Enough for a fit to a fraction of a millimetre.
MAX_GRID_CELLS = 20_000


def shades_of(window: PlaneWindow, on_board: Bools) -> Floats:
    """For the returns on the board: zero for ink and one for paper. All one where the scan has no intensity."""
    intensity = window.sweep.intensity
    values = np.zeros(on_board.sum()) if intensity is None else intensity[window.indices[on_board]].astype(float)
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    black, white = np.quantile(values, (_BLACK_QUANTILE, _WHITE_QUANTILE))
    if not white > black:
        return np.ones(len(values))
    gains = np.full(len(values), white - black)
    if window.lines is not None:
        line_gains = _quantile_by_line(values, window.lines.line[on_board], _WHITE_QUANTILE) - black
        gains = np.where(line_gains > MIN_GAIN * gains, line_gains, gains)
    return np.clip((values - black) / gains, 0, MAX_SHADE)


def lost_returns(window: PlaneWindow) -> Floats:
    """(N, 2) places in the window's plane where a beam was fired and nothing came back, as from a dark square."""
    if window.lines is None:
        return _empty_cells(window)
    lines = window.lines
    order = np.lexsort((lines.azimuth, lines.line))
    steps = np.diff(lines.azimuth[order]) / lines.step
    on_plane = window.on_plane[order]
    gaps = np.flatnonzero((np.diff(lines.line[order]) == 0) & (steps > _GAP_STEPS) & on_plane[:-1] & on_plane[1:])
    counts = np.rint(steps[gaps]).astype(int) - 1
    gap = np.repeat(gaps, counts)
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    shares = (place / np.repeat(counts + 1, counts))[:, None]
    return (1 - shares) * window.xy[order[gap]] + shares * window.xy[order[gap + 1]]


def _empty_cells(window: PlaneWindow) -> Floats:
    spacing = point_spacing(window)
    cell = max(spacing, 2 * float(np.sqrt(window.half.prod() / MAX_GRID_CELLS)))
    grid = np.stack(np.meshgrid(*(np.arange(-half, half, cell) for half in window.half)), axis=-1).reshape(-1, 2)
    distances = KDTree(window.xy, balanced_tree=False).query(grid, distance_upper_bound=_GAP_SPACINGS * spacing)[0]
    return grid[np.isinf(distances)]


def _quantile_by_line(values: Floats, lines: Ints, quantile: float) -> Floats:
    """For each value, that quantile of its own line's values."""
    _, line, counts = np.unique(lines, return_inverse=True, return_counts=True)
    ordered = values[np.lexsort((values, line))]
    return ordered[np.cumsum(counts) - counts + (quantile * counts).astype(int)][line]
