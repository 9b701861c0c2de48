"""Residual blocks, their normal equations, and the Schur complement that eliminates each view's local unknowns.

    [ A    B^T ] [ global ]     [ a ]
    [ B    D   ] [ local  ] = - [ d ]

D is block diagonal, a block a view. So (A - B^T D^-1 B) global = -(a - B^T D^-1 d) is small, and costs time in
proportion to the views. See Triggs et al., "Bundle Adjustment: A Modern Synthesis" (2000), section 6.1.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from rigcal.arrays import Bools, Floats, Ints
from rigcal.optim.losses import cauchy_loss, cauchy_weight

# What kind of unknown, and whose: ("pose", "left").
Key = tuple[str, str]
# Added to a unit diagonal, so that a free direction gives a huge variance instead of a failure.
_RIDGE = 1e-13
# Every iteration adds to the same few blocks, and working out an index takes longer than the addition.
_REMEMBERED_INDICES = 256


@dataclass(frozen=True, eq=False)
class ResidualBlock:
    """M measurements of D numbers each, divided by their noise.

    ``residuals`` is (M, D). A Jacobian is (M, D, K); one in ``d_global`` may instead be a sparse (M * D, K).
    ``views`` is ascending, and says whose unknowns ``d_local`` is over; ``local_columns`` picks among those, by default
    the first K. With ``robust_scale``, measurements past that length fade out (Cauchy).
    """

    residuals: Floats
    d_global: Mapping[Key, Any] = field(default_factory=dict)
    views: Ints | None = None
    d_local: Floats | None = None
    local_columns: Ints | None = None
    robust_scale: float | None = None

    @cached_property
    def squares(self) -> Floats:
        return np.einsum("md,md->m", self.residuals, self.residuals)

    def costs(self) -> Floats:
        if self.robust_scale is None:
            return self.squares
        return cauchy_loss(self.squares, self.robust_scale)

    def cost(self) -> float:
        return float(self.costs().sum())

    def weights(self) -> Floats:
        if not self.robust_scale:
            return np.ones(len(self.residuals))
        return cauchy_weight(self.squares, self.robust_scale)

    def select(self, keep: Bools) -> ResidualBlock:
        flat = np.flatnonzero(np.repeat(keep, self.residuals.shape[1]))
        return replace(
            self,
            residuals=self.residuals[keep],
            d_global={
                key: d[keep] if isinstance(d, np.ndarray) else d.tocsr()[flat] for key, d in self.d_global.items()
            },
            views=None if self.views is None else self.views[keep],
            d_local=None if self.d_local is None else self.d_local[keep],
        )


class Layout:
    """Where each free unknown sits among the columns."""

    def __init__(self, sizes: Mapping[Key, int], view_count: int, local_size: int) -> None:
        ends = accumulate(sizes.values())
        self.columns = {key: np.arange(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}
        self.size, self.view_count, self.local_size = sum(sizes.values()), view_count, local_size

    def indices(self, keys: Iterable[Key]) -> Ints:
        return np.concatenate([np.zeros(0, int), *(self.columns[key] for key in keys)])


class NormalEquations:
    """A is ``global_matrix`` (G, G), B is ``coupling`` (V, L, G), and D is ``local_matrices`` (V, L, L)."""

    def __init__(self, layout: Layout) -> None:
        views = layout.view_count, layout.local_size
        self.layout = layout
        self.global_matrix, self.global_gradient = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
        self.local_matrices, self.local_gradient = np.zeros((*views, layout.local_size)), np.zeros(views)
        self.coupling = np.zeros((*views, layout.size))

    @classmethod
    def of(cls, blocks: Iterable[ResidualBlock], layout: Layout) -> NormalEquations:
        equations = cls(layout)
        for block in blocks:
            if len(block.residuals):
                equations._add(block)
        return equations

    def reduced(self, damping: float = 0) -> tuple[Floats, Floats]:
        """The Schur complement and its gradient, over the global unknowns."""
        return self._eliminate(damping)[:2]

    def step(self, damping: float = 0) -> tuple[Floats, Floats]:
        """The Gauss-Newton step of the global unknowns, and of each view's local ones."""
        matrix, gradient, local_inverse = self._eliminate(damping)
        global_step = -solve_symmetric(matrix, gradient)
        return global_step, -np.einsum("vij,vj->vi", local_inverse, self.local_gradient + self.coupling @ global_step)

    def expected_gain(self, global_step: Floats, local_steps: Floats) -> float:
        """How far a Gauss-Newton step lowers the cost, if the residuals are linear."""
        return -float(self.global_gradient @ global_step + self.local_gradient.ravel() @ local_steps.ravel())

    def local_step(self, damping: float | Floats = 0) -> Floats:
        """Each view's step while the global unknowns stand still. ``damping`` may be one number a view."""
        return -np.einsum("vij,vj->vi", self._local_inverse(damping), self.local_gradient)

    @cached_property
    def global_covariance(self) -> Floats:
        return solve_symmetric(self.reduced()[0], np.eye(self.layout.size))

    @cached_property
    def local_covariance(self) -> Floats:
        """(V, L, L), with the global unknowns' uncertainty in it."""
        covariance = self._local_inverse(0)
        for views, columns, coupling in self._view_groups:
            response = covariance[views] @ coupling
            spread = response.reshape(-1, len(columns)) @ self.global_covariance[_submatrix(columns, columns)]
            covariance[views] += spread.reshape(response.shape) @ response.transpose(0, 2, 1)
        return covariance

    @cached_property
    def _view_groups(self) -> list[tuple[Ints, Ints, Floats]]:
        """Views that touch the same unknowns, those columns, and their coupling: on a large rig, a small part."""
        spans = [span for span in self.layout.columns.values() if len(span)]
        if not spans or not self.layout.view_count:
            return []
        touched = np.logical_or.reduceat(self.coupling.any(axis=1), [span[0] for span in spans], axis=1)
        alike = defaultdict(list)
        for view, pattern in enumerate(touched):
            alike[pattern.tobytes()].append(view)
        blocks: list[tuple[Ints, Ints, Floats]] = []
        for members in alike.values():
            views, pattern = np.array(members), touched[members[0]]
            columns = np.flatnonzero(np.repeat(pattern, [len(span) for span in spans]))
            whole = len(views) == self.layout.view_count and pattern.all()
            if len(columns):
                blocks.append((views, columns, self.coupling if whole else self.coupling[views].take(columns, axis=2)))
        return blocks

    def _local_inverse(self, damping: float | Floats) -> Floats:
        diagonal = np.einsum("vii->vi", self.local_matrices)
        added = np.where(diagonal > 0, (np.reshape(damping, (-1, 1)) + _RIDGE) * diagonal, 1)
        return np.linalg.inv(self.local_matrices + added[:, :, None] * np.eye(self.layout.local_size))

    def _eliminate(self, damping: float) -> tuple[Floats, Floats, Floats]:
        inverse = self._local_inverse(damping)
        matrix, gradient = self.global_matrix.copy(), self.global_gradient.copy()
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + damping))
        for views, columns, coupling in self._view_groups:
            response = (inverse[views] @ coupling).reshape(-1, len(columns))
            matrix[_submatrix(columns, columns)] -= coupling.reshape(-1, len(columns)).T @ response
            gradient[columns] -= self.local_gradient[views].ravel() @ response
        return matrix, gradient, inverse

    def _add(self, block: ResidualBlock) -> None:
        width = block.residuals.shape[1]
        root_weights = np.sqrt(block.weights()).repeat(width)[:, None]
        free = {key: d for key, d in block.d_global.items() if key in self.layout.columns}
        dense_keys = [key for key, d in free.items() if isinstance(d, np.ndarray)]
        sparse_keys = [key for key in free if key not in dense_keys]

        # The residual rides along as the last column, so one product gives the matrix and the gradient.
        parts = [*(free[key] for key in dense_keys), block.residuals[..., None]]
        dense = np.concatenate(parts, axis=2).reshape(len(root_weights), -1) * root_weights
        at = self.layout.indices(dense_keys)
        gram = dense.T @ dense
        if len(at):
            self.global_matrix[_submatrix(at, at)] += gram[:-1, :-1]
            self.global_gradient[at] += gram[:-1, -1]

        if sparse_keys:
            sparse_at = self.layout.indices(sparse_keys)
            thin = sparse.csr_array(sparse.hstack([free[key] for key in sparse_keys], format="csr"), copy=True)
            thin.data *= np.repeat(root_weights[:, 0], np.diff(thin.indptr))
            mixed = thin.T @ dense
            self.global_matrix[_submatrix(sparse_at, sparse_at)] += _sparse_gram(thin)
            self.global_matrix[np.ix_(sparse_at, at)] += mixed[:, :-1]
            self.global_matrix[np.ix_(at, sparse_at)] += mixed[:, :-1].T
            self.global_gradient[sparse_at] += mixed[:, -1]

        if block.views is None or block.d_local is None:
            return
        local = block.d_local.reshape(len(root_weights), -1) * root_weights
        count = local.shape[1]
        columns = np.arange(count) if block.local_columns is None else block.local_columns
        starts = np.flatnonzero(block.views[1:] != block.views[:-1]) + 1
        bounds = np.concatenate([[0], starts, [len(block.views)]])
        views, bounds = block.views[bounds[:-1]], bounds * width
        products = _products_by_view(local, np.concatenate([local, dense], axis=1), bounds)
        self.local_matrices[_submatrix(views, columns, columns)] += products[..., :count]
        if len(at):
            self.coupling[_submatrix(views, columns, at)] += products[..., count:-1]
        self.local_gradient[_submatrix(views, columns)] += products[..., -1]
        if sparse_keys:
            first = np.repeat(np.arange(len(views)) * count, np.diff(bounds))
            spread = sparse.csr_array(
                (local.ravel(), (first[:, None] + np.arange(count)).ravel(), np.arange(len(local) + 1) * count),
                shape=(len(local), len(views) * count),
            )
            coupled = (spread.T.tocsr() @ thin).toarray().reshape(len(views), count, -1)
            self.coupling[_submatrix(views, columns, sparse_at)] += coupled


def _products_by_view(left: Floats, right: Floats, bounds: Ints) -> Floats:
    """left^T right over each view's rows, which run from one of the ``bounds`` to the next."""
    lengths = bounds[1:] - bounds[:-1]
    if (lengths == lengths[0]).all():
        shape = len(lengths), lengths[0], -1
        return left.reshape(shape).transpose(0, 2, 1) @ right.reshape(shape)
    return np.array([left[start:stop].T @ right[start:stop] for start, stop in pairwise(bounds.tolist())])


def _submatrix(*indices: Ints) -> tuple[Any, ...]:
    """As np.ix_, but slices where the indices run on, which is several times faster for a large block."""
    return _index_of(*(part.astype(np.intp, copy=False).tobytes() for part in indices))


@lru_cache(maxsize=_REMEMBERED_INDICES)
def _index_of(*packed: bytes) -> tuple[Any, ...]:
    indices = [np.frombuffer(part, np.intp) for part in packed]
    if all(len(part) and (np.diff(part) == 1).all() for part in indices):
        return tuple(slice(part[0], part[-1] + 1) for part in indices)
    return np.ix_(*indices)


def _sparse_gram(matrix: Any) -> Floats:
    """``matrix.T @ matrix``. The rows in one cell of a spline share their columns, and multiply as a dense block."""
    lengths, size = np.diff(matrix.indptr), matrix.shape[1]
    if not 0 < lengths.min() == lengths.max():
        return (matrix.T @ matrix).toarray()
    columns = matrix.indices.reshape(len(lengths), -1)
    order = np.lexsort((columns[:, 0], columns[:, -1]))
    columns, values = columns[order], matrix.data.reshape(columns.shape)[order]
    starts = np.flatnonzero(np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)])
    blocks = np.array([part.T @ part for part in np.split(values, starts[1:])])
    entries = columns[starts, :, None].astype(np.intp) * size + columns[starts, None]
    return np.bincount(entries.ravel(), blocks.ravel(), size * size).reshape(size, size).astype(float, copy=False)


def solve_symmetric(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semi-definite system whose unknowns have unlike units."""
    if not len(matrix):
        return right
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = matrix * np.outer(scale, scale) + _RIDGE * np.eye(len(matrix))
    scaled = (right.T * scale).T
    try:
        answer = linalg.cho_solve(linalg.cho_factor(balanced, check_finite=False), scaled, check_finite=False)
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(balanced)
        answer = (vectors / np.maximum(values, _RIDGE)) @ (vectors.T @ scaled)
    return (answer.T * scale).T
