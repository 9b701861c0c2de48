"""Which square is which: where the pattern lies within the outline that the scans show.

A pattern repeats itself, so its correlation with the shades peaks at every square, and the peaks differ only at its
rim. Each place on a grid is a rival, and all that tells them apart is summed as a log-probability: the shades, the
colours in the images, and what the planes and edges lose if the rig is solved with the pattern there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.planes import scattered_picks
from rigcal.registration.problem.nuisances import PRINT_OFFSET
from rigcal.registration.rig.model import CENTRE, SIZE
from rigcal.targets.board import Board
from rigcal.targets.in_scans.pattern import MAX_SEARCH_SAMPLES, SEARCH_STEP, correlations, log_likelihood, shift_grid
from rigcal.verdict import Finding

# Below this the ink does not show, in the scans together and at the search's blur.
MIN_POOLED_CORRELATION = 0.3
MAX_POOLED_SCANS = 8
# How far a pattern may lie from its outline's centre, in metres.
MAX_OFF_CENTRE = 0.3
# In features: how far the scans may misplace the outline, and the distance past which a place is another square.
_SLIP = 0.6
# Prior odds: of a pattern at any one place other than the usual one, and of a camera that sees the ink bright, as a
# thermal one does.
_OFF_CENTRE_ODDS = 0.01
_NEGATIVE_ODDS = 0.001
# The rough solve errs by more than it states where a lens is off, so its word counts as Student's t with this freedom.
_ROUGH_FREEDOM = 4
# The best place must be this many times as probable as any other square.
MIN_ODDS = 20


@dataclass(frozen=True, eq=False)
class ScanShades:
    """One scan's rays and their shades, and where they meet the board if its own error is taken out.

    ``line_direction`` is that of the scan lines on the board, and zero where there are none. ``ink`` indexes the
    board's inks, if the view's images say which one it has.
    """

    rays: Floats
    shades: Floats
    places: Floats
    distance: float
    line_direction: Floats
    ink: int | None


@dataclass(frozen=True, eq=False)
class Placement:
    """``shift`` lays the scans' places on the pattern. It is ``log_odds`` more probable than the best other square."""

    shift: Floats
    rival: Floats
    log_odds: float

    def doubts(self, lidar: str) -> list[Finding]:
        if self.log_odds >= np.log(MIN_ODDS):
            return []
        gap = np.linalg.norm(self.rival - self.shift)
        message = f"The pattern in {lidar}'s scans fits about as well {1e3 * gap:.0f} mm further along the board."
        advice = "Add views in which the board stands on a corner, so that scan lines cross all four of its margins."
        return [Finding("failure", "ambiguous", message, advice)]


def place_pattern(
    scans: Sequence[ScanShades], board: Board, outline: Floats, centre_covariance: Floats | None
) -> Placement | None:
    """None if the ink does not show. ``centre_covariance`` is that of the outline's centre, if it was solved for.

    The edges tie the scans to the outline, so a shift moves its centre as far. Since the outline contains the pattern,
    the search spans the margin about the centred place, wherever the solve has let the centre drift.
    """
    feature = board.inks[0].feature
    margin = float(np.clip((outline[SIZE] - board.pattern_size).max() / 2, 0, MAX_OFF_CENTRE))
    centres = shift_grid(margin + _SLIP * feature, SEARCH_STEP * feature)
    shifts = centres - outline[CENTRE]
    pooled = [scans[index] for index in scattered_picks(len(scans), MAX_POOLED_SCANS)]
    scores = [correlations(scan.places, scan.shades, board.inks, shifts, scan.distance) for scan in pooled]
    if np.mean([score.max(axis=0) for score in scores], axis=0).max() < MIN_POOLED_CORRELATION:
        return None
    total = _of_shades(pooled, scores) + _of_printing(centres, board)
    if centre_covariance is not None:
        total += _of_edges_and_planes(shifts, centre_covariance + (SEARCH_STEP * feature) ** 2 * np.eye(2))
    best = total.argmax()
    others = np.where(np.linalg.norm(shifts - shifts[best], axis=1) > _SLIP * feature, total, -np.inf)
    return Placement(shifts[best], shifts[others.argmax()], float(total[best] - others.max()))


def _of_shades(scans: Sequence[ScanShades], scores: Sequence[Floats]) -> Floats:
    """With the squares black that the images show as black, or else with all of them the other way round."""
    as_seen, negative = 0.0, np.log(_NEGATIVE_ODDS)
    for scan, score in zip(scans, scores, strict=True):
        by_ink = log_likelihood(score, min(len(scan.shades), MAX_SEARCH_SAMPLES))
        if scan.ink is None:
            as_seen, negative = as_seen + by_ink.max(axis=0), negative + by_ink.max(axis=0)
        else:
            as_seen, negative = as_seen + by_ink[scan.ink], negative + np.delete(by_ink, scan.ink, axis=0).max(axis=0)
    return np.maximum(as_seen, negative)


def _of_printing(centres: Floats, board: Board) -> Floats:
    """Most patterns are centred, or lie where the user says, with the board either way up. The rest lie anywhere."""
    usual = np.array(board.outline_centre or (0, 0))
    distances = np.minimum(np.linalg.norm(centres - usual, axis=1), np.linalg.norm(centres + usual, axis=1))
    sigma = np.hypot(PRINT_OFFSET, SEARCH_STEP * board.inks[0].feature)
    return np.log(np.exp(-((distances / sigma) ** 2) / 2) + _OFF_CENTRE_ODDS)


def _of_edges_and_planes(shifts: Floats, covariance: Floats) -> Floats:
    """Solving again with the outline's centre moved by s raises the chi-square by s' C^-1 s, for its marginal C."""
    chi_squares = np.einsum("ni,ni->n", shifts @ np.linalg.inv(covariance), shifts)
    return -(_ROUGH_FREEDOM + 2) / 2 * np.log1p(chi_squares / _ROUGH_FREEDOM)
