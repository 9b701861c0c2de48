"""A mount's covariance, from how much the parts of a drive and the kinds of measurement disagree.

Residuals of one frame share its errors, so the solver's own covariance is far too small. With H the information, P the
prior's precision and A = (H + P)^-1, the covariance is the sum of:

    A H A                    the noise of single residuals
    (n - 1) / n sum d d^T    the jackknife over n parts in time, where d is the step that leaving one out brings
    sum e e^T                the same over the cues, where e is twice the step that halving one's weight brings
    (A H) F (A H)^T          a floor F for what all share, such as errors in the lens and in the lasers' angles
    (A P) S (A P)^T          the covariance S of the values that were held or leant on
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.normal_equations import solve_symmetric
from rigcal.registration.drive.fitting import Fit, MountPrior
from rigcal.registration.drive.path import MOUNT_SIZE, Mount

# One sigma of rotation, translation, time offset and readout: about what the cues differ by on real drives.
SHARED_ERROR = np.array([*[np.radians(0.035)] * 3, *[0.01] * 3, 0.0005, 0.001])


@dataclass(frozen=True, eq=False)
class Linearised:
    """The cost near ``mount``, by cue and by part: see ``Fit.parts``. Any prior can be tried on it, at no cost."""

    mount: Mount
    information: Floats
    gradients: Floats

    @classmethod
    def of(cls, fit: Fit) -> Linearised:
        return cls(fit.mount, *fit.parts())

    def solved(self, prior: MountPrior) -> Mount:
        return self.mount.retracted(self._step(prior))

    def covariance(self, prior: MountPrior, prior_covariance: Floats) -> Floats:
        information, precision = self.information.sum(axis=(0, 1)), np.diag(prior.sigmas**-2)
        inverse, step = solve_symmetric(information + precision, np.eye(MOUNT_SIZE)), self._step(prior)
        parts = self.information.shape[1]
        left_out = np.array([self._step(prior, without=part) - step for part in range(parts)]).reshape(-1, MOUNT_SIZE)
        pulls = (self.gradients + self.information @ step).sum(axis=1)
        # What all cues pull at together is the prior's doing.
        by_cue = self.information.sum(axis=1)
        pulls -= by_cue @ inverse @ pulls.sum(axis=0)
        # A strong cue has drawn the fit to itself and pulls little, which taking half of it out makes up for.
        pulls = np.array(
            [solve_symmetric(information + precision - own / 2, pull) for own, pull in zip(by_cue, pulls, strict=True)]
        )
        resolution = inverse @ information
        leaning = np.eye(MOUNT_SIZE) - resolution
        return (
            resolution @ inverse
            + (parts - 1) / max(parts, 1) * left_out.T @ left_out
            + pulls.T @ pulls
            + (resolution * SHARED_ERROR**2) @ resolution.T
            + leaning @ prior_covariance @ leaning.T
        )

    def left_out_gains(self, prior: MountPrior, before: Mount) -> Floats:
        """For each part: how much lower its cost is under a fit that did not see it than it was ``before``."""
        old = self.mount.step_to(before)
        gains = []
        for part in range(self.information.shape[1]):
            information, gradient = self.information[:, part].sum(axis=0), self.gradients[:, part].sum(axis=0)
            new = self._step(prior, without=part)
            gains.append(2 * gradient @ (old - new) + old @ information @ old - new @ information @ new)
        return np.array(gains)

    def _step(self, prior: MountPrior, without: int | None = None) -> Floats:
        kept = np.arange(self.information.shape[1]) != without
        information, gradient = self.information[:, kept].sum(axis=(0, 1)), self.gradients[:, kept].sum(axis=(0, 1))
        # Solved from the prior's mean, where a held number's huge weight multiplies zero.
        origin = self.mount.step_to(prior.mean)
        return origin - solve_symmetric(information + np.diag(prior.sigmas**-2), gradient + information @ origin)
