"""The rival of an association of markers: that it was the other camera that moved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, expit

from rigcal.arrays import Floats
from rigcal.features.matches import joined
from rigcal.optim.least_squares import Solution
from rigcal.registration.problem.decisions import FALSE_ALARM
from rigcal.registration.stereo.epipolar import RayPairs
from rigcal.registration.stereo.markers import Association
from rigcal.registration.stereo.observability import Freedom
from rigcal.registration.stereo.pair import ROTATION, rotation_only
from rigcal.registration.stereo.reprojection import CHANGE, Reprojection
from rigcal.registration.stereo.terms import StereoTerms, epipolar_inliers


def which_camera_moved(found: Association) -> tuple[Association, Floats]:
    """The second, unless the first explains the markers significantly better; and the covariance that the rival adds.

    The two differ only in the baseline's direction, which a small cluster of markers trades against the rotation.
    """
    rays = RayPairs.of(found.pair.changed(rotation_only(found.angles)), joined(found.frames))
    sigma = epipolar_inliers(rays)[1]
    second, first = sorted((found, found.other_camera()), key=lambda one: one.swapped)
    fits = [(one, _solved(one, sigma)) for one in (second, first)]
    if fits[0][1].cost - fits[1][1].cost > chdtri(1, FALSE_ALARM):
        fits.reverse()
    winner, rival = (replace(one, angles=fit.state.vectors[CHANGE][ROTATION]) for one, fit in fits)
    offset = rival.other_camera().angles - winner.angles
    rival_probability = expit((fits[0][1].cost - fits[1][1].cost) / 2)
    return winner, rival_probability * np.outer(offset, offset)


def _solved(association: Association, sigma: float) -> Solution:
    pair, matches = association.pair, joined(association.frames)
    terms = StereoTerms([Reprojection(matches, RayPairs.of(pair, matches), sigma)], np.zeros((0, 4, 4)), ())
    return terms.solve(Freedom.for_markers(pair, association.angles).knocked, rotation_only(association.angles))
