"""Matches as bearing vectors, and their distances from the epipolar curves of any lens."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, robust_sigma
from rigcal.features.matches import Matches
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.remapping import FAR
from rigcal.optim.losses import cauchy_weight
from rigcal.registration.stereo.pair import Pair, rotation_jacobian

# Loose, so that a rotation of the second camera is found from where the first fit lands, and still none runs wild.
_ROTATION_PRIOR = np.radians(10)
MIN_MATCHES = 4
_FINEST_PX = 0.02
_ROBUST_SIGMAS = 2
_SETTLED_SIGMAS = 0.3


@dataclass(frozen=True, eq=False)
class Bearings:
    """(N, 3) unit ``rays``, and ``steps``: the (N, 2, 3) change of each ray for a pixel along u and along v."""

    rays: Floats
    steps: Floats

    @classmethod
    def of(cls, camera: Camera, pixels: Floats) -> Bearings:
        """NaN for a pixel outside the lens's field."""
        rays = camera.unproject(pixels)
        with np.errstate(all="ignore"):
            by_u, by_v = FAR * camera.linearize(FAR * np.nan_to_num(rays, nan=1.0), False).d_points.transpose(1, 0, 2)
            steps = np.stack([np.cross(by_v, rays), np.cross(rays, by_u)], axis=1)
            return cls(rays, steps / dot(by_u, steps[:, 0])[:, None, None])

    def select(self, which: Bools | Ints) -> Bearings:
        return Bearings(self.rays[which], self.steps[which])


@dataclass(frozen=True, eq=False)
class RayPairs:
    """Matched bearings. Each method takes the ``rotation`` of first_from_second."""

    pair: Pair
    first: Bearings
    second: Bearings

    @classmethod
    def of(cls, pair: Pair, matches: Matches) -> RayPairs:
        return cls(pair, Bearings.of(pair.first, matches.first), Bearings.of(pair.second, matches.second))

    def select(self, which: Bools | Ints) -> RayPairs:
        return RayPairs(self.pair, self.first.select(which), self.second.select(which))

    def errors(self, rotation: Floats | None = None) -> Floats:
        """Each match's signed distance from its epipolar curve, in pixels; infinite outside a lens's field."""
        return np.nan_to_num(self._linearize(self._or_calibrated(rotation))[0], nan=np.inf, posinf=np.inf)

    def inverse_ranges(self, rotation: Floats | None = None) -> Floats:
        """One over the distance from the first camera. It passes through zero at infinity, and is negative beyond."""
        rotated = self.second.rays @ self._or_calibrated(rotation).T
        normals = np.cross(self.pair.first_from_second.translation, rotated)
        return dot(np.cross(self.first.rays, rotated), normals) / (dot(normals, normals) + 1e-12)

    def disparities(self, inverse_ranges: Floats) -> Floats:
        """The parallax in pixels that goes with these inverse ranges."""
        lever = np.linalg.norm(np.cross(self.pair.first_from_second.translation, self.first.rays), axis=1)
        return inverse_ranges * lever * self.pair.first.fx

    def fit_rotation(self, angles: Floats, rounds: int = 6, held_axis: int | None = None) -> tuple[Floats, Floats]:
        """The second camera's pitch, yaw and roll that best explain the matches, from a start; and their covariance.

        It re-estimates the noise at each step, and runs for every frame and every trial pairing of markers. Through
        ``optim.least_squares`` the same fit took 3.7 ms for 300 matches, against 1.0 ms here.
        """
        covariance, free = _ROTATION_PRIOR**2 * np.eye(3), np.arange(3) != held_axis
        for _ in range(rounds):
            errors, jacobian = self._linearize(self.pair.rotation_after(angles))
            usable = np.isfinite(errors)
            if usable.sum() < MIN_MATCHES:
                break
            errors, jacobian = errors[usable], jacobian[usable] @ rotation_jacobian(self.pair, angles) * free
            sigma = max(robust_sigma(errors), _FINEST_PX)
            weighted = jacobian.T * cauchy_weight(errors**2, _ROBUST_SIGMAS * sigma) / sigma**2
            covariance = np.linalg.inv(weighted @ jacobian + np.eye(3) / _ROTATION_PRIOR**2)
            step = covariance @ (weighted @ errors + angles / _ROTATION_PRIOR**2)
            angles = angles - step
            if (np.abs(step) < _SETTLED_SIGMAS * np.sqrt(np.diag(covariance))).all():
                break
        return angles, covariance

    def _or_calibrated(self, rotation: Floats | None) -> Floats:
        return self.pair.first_from_second.rotation if rotation is None else rotation

    def _linearize(self, rotation: Floats) -> tuple[Floats, Floats]:
        """The errors, and their Jacobian by a rotation of the second camera along the first one's axes."""
        crossing = np.cross(np.eye(3), self.pair.direction).T
        rotated, normals = self.second.rays @ rotation.T, self.first.rays @ crossing
        by_first = np.einsum("nki,ni->nk", self.first.steps, rotated @ crossing)
        by_second = np.einsum("nki,ni->nk", self.second.steps, normals @ rotation)
        a_pixel = np.sqrt((dot(by_first, by_first) + dot(by_second, by_second)) / 2) + 1e-15
        return dot(normals, rotated) / a_pixel, np.cross(rotated, normals) / a_pixel[:, None]


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)
