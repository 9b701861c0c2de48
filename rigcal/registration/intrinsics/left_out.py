"""How well a model predicts each view when that view is left out of the fit.

Refitting once a view would be slow. Leaving one out is a small change, so one Gauss-Newton step stands in for the
refit. The left-out view keeps only its own pose free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from rigcal.arrays import Floats, Ints
from rigcal.registration.intrinsics.adjustment import Adjustment

# A richer model must win by this share of the RMS, and by this many standard errors over the views.
MIN_GAIN = 0.015
_STANDARD_ERRORS = 2.3


@dataclass(frozen=True, eq=False)
class LeftOut:
    """For each view: its sum of squared misses in pixels, and its corners.

    ``surprise`` is how far the camera's first parameters move without a view, as a squared ratio to what
    independent noise of the adjustment's sigma would do.
    """

    squares: Floats
    counts: Ints
    surprise: float

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.squares.sum() / self.counts.sum()))

    @property
    def view_rms(self) -> Floats:
        return np.sqrt(self.squares / self.counts)

    def beats(self, other: "LeftOut", least_gain: float = MIN_GAIN) -> bool:
        """Whether this is clearly better on the same views. Ratios keep one bad view from deciding."""
        gains = np.log((other.view_rms + 1e-3) / (self.view_rms + 1e-3))
        # The last factor is Student's allowance for few views.
        error = gains.std(ddof=1) / np.sqrt(len(gains)) * (1 + 2 / (len(gains) - 1))
        # The fewer the views, the less they stand for those that nobody took.
        needed = least_gain + 1 / len(gains)
        return bool(self.rms < (1 - needed) * other.rms and gains.mean() > _STANDARD_ERRORS * error)


def leave_out_views(adjustment: Adjustment) -> LeftOut:
    solution = adjustment.solution
    rows, covariance = solution.blocks[0], solution.equations.global_covariance
    weights = np.repeat(rows.weights(), 2)
    # The step that the solver did not bother to take. It counts where one view alone holds a parameter.
    remaining = -covariance @ solution.equations.reduced()[1]
    squares, moves, expected = [], [], []
    for span, columns, block in _views(adjustment):
        # The block's columns are the pose's six, the shared unknowns', and the residual.
        gram = block.T @ (block * weights[span, None])
        pose_response = np.linalg.solve(gram[:6, :6] * (1 + 1e-12 * np.eye(6)) + 1e-12 * np.eye(6), gram[:6, 6:])
        reduced = gram[6:, 6:] - gram[6:, :6] @ pose_response
        near = covariance[columns][:, columns]
        leverage = near @ reduced[:-1]
        right = np.column_stack([leverage[:, -1] + remaining[columns], leverage[:, :-1] @ near[:, :4]])
        answer = np.linalg.solve((1 + 1e-9) * np.eye(len(columns)) - leverage[:, :-1], right)
        step = np.append(answer[:, 0], 1)
        left_out_residuals = block @ np.concatenate([-pose_response @ step, step])
        squares.append(left_out_residuals @ left_out_residuals * adjustment.sigma**2)
        moves.append(step[:4] - remaining[columns[:4]])
        expected.append(np.diag(answer[:4, 1:]))
    return LeftOut(
        np.array(squares), np.bincount(adjustment.term.views), _surprise(np.array(moves), np.array(expected))
    )


def _surprise(moves: Floats, variances: Floats) -> float:
    """Views count by how much they hold the parameters, but no few of them may decide alone."""
    variances = np.maximum(variances, 1e-30)
    weights = np.minimum(variances, np.quantile(variances, 0.75, axis=0))
    return float(np.average(moves**2 / variances, axis=0, weights=weights).mean())


def _views(adjustment: Adjustment) -> Iterator[tuple[slice, Ints, Floats]]:
    """Each view's rows, the shared columns that it touches, and its Jacobians and residuals as one dense block."""
    rows, layout = adjustment.solution.blocks[0], adjustment.solution.equations.layout
    assert rows.d_local is not None
    residuals = rows.residuals.reshape(-1, 1)
    thin = rows.d_global.get(adjustment.key)
    dense_keys = [key for key, d in rows.d_global.items() if not sparse.issparse(d)]
    parts = [rows.d_local, *(rows.d_global[key] for key in dense_keys), rows.residuals[..., None]]
    dense, dense_columns = np.concatenate(parts, axis=2).reshape(len(residuals), -1), layout.indices(dense_keys)
    for start, stop in pairwise([0, *2 * np.cumsum(np.bincount(adjustment.term.views))]):
        block, columns = dense[start:stop], dense_columns
        if thin is not None and sparse.issparse(thin):
            view_rows = thin[start:stop]
            touched = np.unique(view_rows.indices)
            block = np.hstack([block[:, :6], view_rows.toarray()[:, touched], block[:, 6:]])
            columns = np.concatenate([layout.columns[adjustment.key][touched], columns])
        yield slice(start, stop), columns, block
