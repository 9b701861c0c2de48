"""What one kind of measurement says of the rig's unknowns, once its own unknowns are eliminated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.optim.jackknife import jackknife_covariance, widened
from rigcal.optim.normal_equations import Key, Layout, NormalEquations, ResidualBlock, solve_symmetric
from rigcal.registration.problem.decisions import Likelihood

# A recording is cut into at most this many parts, whose scatter gives the uncertainty.
MAX_PARTS = 12


@dataclass(frozen=True, eq=False)
class Parts:
    """The normal equations of each independent part of a recording: (parts, n, n) and (parts, n)."""

    information: Floats
    gradients: Floats

    @classmethod
    def of(cls, parts: Iterable[Sequence[ResidualBlock]], layout: Layout) -> Parts:
        """From each part's residuals. Their local unknowns are eliminated."""
        reduced = [NormalEquations.of(blocks, layout).reduced() for blocks in parts]
        return cls(*map(np.array, zip(*reduced, strict=True)))

    def in_terms_of(self, jacobian: Floats, offset: Floats) -> Parts:
        """Over x, where the present unknowns are jacobian x + offset."""
        return Parts(jacobian.T @ self.information @ jacobian, (self.gradients + self.information @ offset) @ jacobian)

    def costs(self, points: Floats) -> Floats:
        """Each part's cost, but for a constant, at its own row of ``points``."""
        return np.einsum("pi,pi->p", points, (self.information @ points[..., None])[..., 0] + 2 * self.gradients)

    def solution(self, prior_information: Floats) -> Floats:
        return -solve_symmetric(self.information.sum(axis=0) + prior_information, self.gradients.sum(axis=0))

    def left_out_steps(self, prior_information: Floats) -> Floats:
        """(parts, n): the solution without each part in turn."""
        information, gradient = self.information.sum(axis=0) + prior_information, self.gradients.sum(axis=0)
        pairs = zip(self.information, self.gradients, strict=True)
        return np.array([-solve_symmetric(information - matrix, gradient - vector) for matrix, vector in pairs])

    def likelihood(self, widest_root: Floats) -> Likelihood:
        """The parts' summed cost, with the noise that their scatter shows.

        Residuals of one place share its errors, so their own noise says far too little. It is scaled up to the
        jackknife's on average, and further along any direction in which the jackknife is wider still. This is Godambe's
        sandwich information. A wide prior, whose covariance has the square root ``widest_root``, only keeps what
        a single part shows from running away without it.
        """
        summed = Likelihood.from_normal_equations(self.information.sum(axis=0), self.gradients.sum(axis=0))
        if not len(summed.residuals):
            return summed
        inverse_root = np.linalg.inv(widest_root)
        scatter = jackknife_covariance(self.left_out_steps(inverse_root.T @ inverse_root) @ summed.jacobian.T)
        # Only the directions that the data holds, and the prior does not, can scatter.
        strengths = np.linalg.svd(summed.jacobian @ widest_root, compute_uv=False) ** 2
        expected = np.sum((strengths / (1 + strengths)) ** 2)
        noise = widened(max(np.trace(scatter) / expected, 1) * np.eye(len(scatter)), scatter)
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        return Likelihood(whitening @ summed.jacobian, whitening @ summed.residuals)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One ``kind`` of measurement, as a ``likelihood`` of the step from the point at which it was linearised.

    ``poses`` holds that point's reference_from_sensor, and ``values`` its other unknowns. ``layout`` says which columns
    of the likelihood are whose. ``parts`` are over the same columns, where the data falls into independent parts.
    ``nuisances`` holds the prior's sigmas for those unknowns that are nuisance parameters. All the evidence of one
    ``batch`` of the recording is cut into the same parts.
    """

    kind: str
    reference: str
    poses: Mapping[str, Transform]
    values: Mapping[Key, Floats]
    layout: Layout
    likelihood: Likelihood
    parts: Parts | None = None
    nuisances: Mapping[Key, Floats] = field(default_factory=dict)
    batch: int = 0
    # The nuisances that are zero in what is written. Fitted, they would undo the good of holding a sound number.
    considered: frozenset[Key] = frozenset()
