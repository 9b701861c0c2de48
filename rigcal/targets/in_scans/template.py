"""The board's outline and holes in a window's plane, and their ICP fit to edge points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, robust_sigma
from rigcal.geometry.hulls import turn
from rigcal.optim.losses import cauchy_weight
from rigcal.targets.in_scans.edge_points import EdgePoints
from rigcal.targets.in_scans.shape import BoardShape

SIDES = 4
SIDE_NORMALS = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
# What an edge point is off by apart from the firing step: beam width, jitter, a board's rounded edge.
_EDGE_SIGMA = 0.003
# A half side further than this from the given one was given wrongly.
_SIZE_LOSS_SCALE = 0.02


@dataclass(frozen=True, eq=False)
class Template:
    """``shrink`` is what the beam's width takes off each hole's radius."""

    centre: Floats
    angle: float
    half: Floats
    holes: Floats
    shrink: float = 0

    def local(self, xy: Floats) -> Floats:
        return (xy - self.centre) @ turn(self.angle)

    def nearest(self, xy: Floats, outwards: Floats | None = None) -> tuple[Floats, Floats, Ints]:
        """Each point's distance off the board (negative on it), and the nearest edge's outward normal and number.

        Edges are the four sides, then the holes. Normals are along the template's own axes. Near a corner, a point
        that leaves ``outwards`` belongs to the side that it crosses rather than to the one that it runs along.
        """
        local = self.local(xy)
        past = np.abs(local) - self.half
        claims = past if outwards is None else past + 0.03 * squareness(outwards @ turn(self.angle) * np.sign(local))
        at_end = claims[:, 0] > claims[:, 1]
        edges = np.where(at_end, local[:, 0] < 0, 2 + (local[:, 1] < 0))
        distances, normals = np.where(at_end, past[:, 0], past[:, 1]), SIDE_NORMALS[edges]
        for number, hole in enumerate(self.holes):
            inwards = hole[:2] - local
            lengths = np.maximum(np.hypot(inwards[:, 0], inwards[:, 1]), 1e-9)
            into = hole[2] - self.shrink - lengths
            nearer = into > distances
            distances[nearer], edges[nearer] = into[nearer], SIDES + number
            normals[nearer] = inwards[nearer] / lengths[nearer, None]
        return distances, normals, edges

    def agreeing(self, edge_points: EdgePoints) -> Bools:
        """Which edge points lie on the template. The rest are hands, stands, lost returns and cuts."""
        distances, normals, _ = self.nearest(edge_points.xy, edge_points.outwards)
        crossing = (edge_points.steps @ turn(self.angle) * normals).sum(axis=1)
        facing = crossing > 0.01 * np.linalg.norm(edge_points.steps, axis=1)
        close = facing & (np.abs(distances) < 0.03 + np.abs(crossing))
        if not close.any():
            return close
        scatter = np.clip(robust_sigma(distances[close]), _EDGE_SIGMA, 0.012)
        return facing & (np.abs(distances) < 3 * scatter + np.abs(crossing) / 2)


def squareness(cosines: Floats) -> Floats:
    """One for an edge point that crosses an edge outwards, falling to zero for one that runs along it."""
    return np.minimum(np.maximum(cosines / 0.25, 0), 1)


def fit_template(
    template: Template, edge_points: EdgePoints, shape: BoardShape, correspondence_distances: Sequence[float]
) -> Template:
    """One ICP step for each of ``correspondence_distances``, past which an edge point's weight fades.

    The size is fitted too, near the given one: the beam widens a board, and people measure roughly. What the edges
    leave free stays where it started.
    """
    # The unknowns: a shift along the template's axes, a turn, the half sides, and the holes' shrink.
    stiffness = _EDGE_SIGMA**2 / np.array([0.1, 0.1, 0.3, *[0.01 if shape.known else 0.05] * 2, 0.02]) ** 2
    usual_half = shape.usual / 2 if shape.known else template.half
    rows = np.arange(len(edge_points))
    for distance in correspondence_distances:
        distances, normals, edges = template.nearest(edge_points.xy, edge_points.outwards)
        local, rotation = template.local(edge_points.xy), turn(template.angle)
        jacobian = np.zeros((len(edge_points), 6))
        jacobian[:, :2] = normals
        jacobian[:, 2] = local[:, 0] * normals[:, 1] - local[:, 1] * normals[:, 0]
        jacobian[rows, 3 + np.minimum(edges // 2, 2)] = 1
        facing = squareness((edge_points.outwards @ rotation * normals).sum(axis=1))
        weighted = jacobian.T * (facing * cauchy_weight(distances**2, distance) ** 2)
        # A size that is far off was given wrongly, and lets go.
        astray = usual_half - template.half
        pull = np.concatenate([np.zeros(3), astray * cauchy_weight(astray**2, _SIZE_LOSS_SCALE), [-template.shrink]])
        step = np.linalg.solve(weighted @ jacobian + np.diag(stiffness), weighted @ distances + stiffness * pull)
        template = replace(
            template,
            centre=template.centre + rotation @ step[:2],
            angle=template.angle + step[2],
            half=np.maximum(template.half + step[3:5], 0.1 * shape.scale),
            shrink=template.shrink + step[5],
        )
    return template
