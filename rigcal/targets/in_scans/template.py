"""The board's outline and holes in a window's plane, and their ICP fit to edge points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigcal.arrays import Bools, Floats, Ints, robust_sigma
from rigcal.geometry.hulls import planar_rotation
from rigcal.optim.gauss_newton import DenseEquations
from rigcal.optim.losses import cauchy_weight, geman_mcclure_weight
from rigcal.targets.in_scans.edge_points import EdgePoints
from rigcal.targets.in_scans.shape import BoardShape

SIDES = 4
SIDE_NORMALS = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
# What an edge point is off by apart from the firing step: beam width, jitter, a board's rounded edge.
_EDGE_SIGMA = 0.003
# A half side further than this from the given one was given wrongly.
_SIZE_LOSS_SCALE = 0.02
# Edge points that scatter more than this, in metres, are not all on the board.
MAX_EDGE_SIGMA = 0.012
# What holds a fit where its edges do not, in metres and radians.
_CENTRE_SIGMA = 0.1
_ANGLE_SIGMA = 0.3
_KNOWN_HALF_SIGMA = 0.01
_UNKNOWN_HALF_SIGMA = 0.05
_SHRINK_SIGMA = 0.02
# The places of a template's numbers among the unknowns of its fit.
_CENTRE = slice(0, 2)
_ANGLE = 2
_HALF = slice(3, 5)
_SHRINK = 5
# An edge point's step must cross its edge at this cosine at least, and counts in full from the second.
MIN_CROSSING = 0.01
_SQUARE_CROSSING = 0.25
# In metres: the edge points within the first give the noise. Near a corner, the crossed side is favoured by the second.
_CLOSE = 0.03
_CROSSED_SIDE_LEAD = 0.03
# As a share of the board's short side.
MIN_HALF_SIDE = 0.1


class NearestEdges(NamedTuple):
    """Each point's distance off the board (negative on it), and the nearest edge's outward normal and number.

    Edges are the four sides, then the holes. Normals are along the template's own axes.
    """

    distances: Floats
    normals: Floats
    edges: Ints


@dataclass(frozen=True, eq=False)
class Template:
    """``shrink`` is what the beam's width takes off each hole's radius."""

    centre: Floats
    angle: float
    half: Floats
    holes: Floats
    shrink: float = 0

    @cached_property
    def rotation(self) -> Floats:
        return planar_rotation(self.angle)

    def local(self, xy: Floats) -> Floats:
        return (xy - self.centre) @ self.rotation

    def distances(self, xy: Floats) -> Floats:
        """Each point's distance off the board; negative on it."""
        if len(self.holes):
            return self.nearest(xy)[0]
        x, y = np.abs(self.local(xy)).T
        return np.maximum(x - self.half[0], y - self.half[1])

    def nearest(self, xy: Floats, outwards: Floats | None = None) -> NearestEdges:
        turned = np.zeros_like(xy) if outwards is None else outwards @ self.rotation
        return _nearest_edges(self.local(xy), turned, self.half, self.holes, self.shrink)

    def agreeing(self, edge_points: EdgePoints, nearest: NearestEdges) -> Bools:
        """Which edge points lie on the template. The rest are hands, stands, lost returns and cuts."""
        crossing = _dots(edge_points.steps @ self.rotation, nearest.normals)
        facing, distances = crossing > MIN_CROSSING * np.hypot(*edge_points.steps.T), np.abs(nearest.distances)
        close = facing & (distances < _CLOSE + crossing)
        if not close.any():
            return close
        sigma = min(max(robust_sigma(distances[close]), _EDGE_SIGMA), MAX_EDGE_SIGMA)
        return facing & (distances < 3 * sigma + crossing / 2)


def _nearest_edges(
    local: Floats, outwards: Floats, half: Floats, holes: Floats, shrink: Floats | float
) -> NearestEdges:
    """Near a corner, a point that leaves ``outwards`` belongs to the side that it crosses, not to one beside it."""
    past = np.abs(local) - half
    claims = past + _CROSSED_SIDE_LEAD * squareness(outwards * np.sign(local))
    at_end, is_low = claims[:, 0] > claims[:, 1], local < 0
    edges = np.where(at_end, is_low[:, 0], 2 + is_low[:, 1])
    distances, normals = np.where(at_end, past[:, 0], past[:, 1]), SIDE_NORMALS.take(edges, axis=0)
    for number, hole in enumerate(holes):
        inwards = hole[:2] - local
        lengths = np.maximum(np.hypot(inwards[:, 0], inwards[:, 1]), 1e-9)
        into = hole[2] - shrink - lengths
        nearer = into > distances
        distances[nearer], edges[nearer] = into[nearer], SIDES + number
        normals[nearer] = inwards[nearer] / lengths[nearer, None]
    return NearestEdges(distances, normals, edges)


def _dots(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


def squareness(cosines: Floats) -> Floats:
    """One for an edge point that crosses an edge outwards, falling to zero for one that runs along it."""
    return np.minimum(np.maximum(cosines / _SQUARE_CROSSING, 0), 1)


def fit_template(
    template: Template, edge_points: EdgePoints, shape: BoardShape, correspondence_distances: Sequence[float]
) -> Template:
    return fit_templates([(template, edge_points)], shape, correspondence_distances)[0]


def fit_templates(
    starts: Sequence[tuple[Template, EdgePoints]], shape: BoardShape, correspondence_distances: Sequence[float]
) -> list[Template]:
    """One ICP step for each of ``correspondence_distances``, past which an edge point's weight fades.

    The size is fitted too, near the given one: the beam widens a board, and people measure roughly. What the edges
    leave free stays where it started. The fits are independent, and many at once take little longer than one.
    The loss is Geman-McClure's: beside simulated hands and stands it finds 15 boards of 16, and Cauchy's 14.
    """
    if not starts:
        return []
    values = np.array([[*one.centre, one.angle, *one.half, one.shrink] for one, _ in starts])
    usual_half = shape.usual / 2 if shape.known else values[:, _HALF].copy()
    half_sigma = _KNOWN_HALF_SIGMA if shape.known else _UNKNOWN_HALF_SIGMA
    sigmas = np.array([_CENTRE_SIGMA, _CENTRE_SIGMA, _ANGLE_SIGMA, half_sigma, half_sigma, _SHRINK_SIGMA])
    prior = np.diag(_EDGE_SIGMA / sigmas) ** 2
    owners = np.repeat(np.arange(len(starts)), [len(points) for _, points in starts])
    belongs = owners == np.arange(len(starts))[:, None]
    # Places and directions are complex numbers, so that a product turns each by its own template's angle.
    places = _complex(np.concatenate([points.xy for _, points in starts]))
    directions = _complex(np.concatenate([points.outwards for _, points in starts]))
    for distance in correspondence_distances:
        rotations, by_point = np.exp(1j * values[:, _ANGLE]), values.take(owners, axis=0)
        back = rotations.conj()[owners]
        local, outwards = _pairs((places - _complex(by_point[:, _CENTRE])) * back), _pairs(directions * back)
        distances, normals, edges = _nearest_edges(
            local, outwards, by_point[:, _HALF], shape.holes, by_point[:, _SHRINK]
        )

        # The step of the centre is along the template's own axes.
        by_angle = local[:, 0] * normals[:, 1] - local[:, 1] * normals[:, 0]
        jacobian = np.array([normals[:, 0], normals[:, 1], by_angle, edges < 2, edges >> 1 == 1, edges >= SIDES])
        weights = squareness(_dots(outwards, normals)) * geman_mcclure_weight(distances**2, distance)
        # A size that is far off was given wrongly, and lets go.
        size_errors, departures = values[:, _HALF] - usual_half, np.zeros_like(values)
        departures[:, _HALF] = size_errors * cauchy_weight(size_errors**2, _SIZE_LOSS_SCALE)
        departures[:, _SHRINK] = values[:, _SHRINK]
        steps = DenseEquations.of(jacobian.T, -distances, belongs * weights).with_prior(prior, departures).step()

        steps[:, _CENTRE] = _pairs(_complex(steps[:, _CENTRE]) * rotations)
        values += steps
        values[:, _HALF] = np.maximum(values[:, _HALF], MIN_HALF_SIDE * shape.scale)
    return [Template(row[_CENTRE], row[_ANGLE], row[_HALF], shape.holes, row[_SHRINK]) for row in values]


def _complex(pairs: Floats) -> NDArray[np.complex128]:
    return np.ascontiguousarray(pairs, float).view(np.complex128)[:, 0]


def _pairs(numbers: NDArray[np.complex128]) -> Floats:
    return numbers.view(np.float64).reshape(-1, 2)
