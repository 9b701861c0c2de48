"""Exact edge points for a scattered cloud: the outermost return in each strip across the template's edges."""

import numpy as np

from rigcal.arrays import Floats, Ints, unit
from rigcal.geometry.hulls import planar_rotation
from rigcal.targets.in_scans.edge_points import MIXED_RIM, EdgePoints, in_dark_square, point_spacing
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.template import SIDES, Template
from rigcal.targets.in_scans.window import PlaneWindow


def strip_edge_points(window: PlaneWindow, template: Template, shape: BoardShape) -> EdgePoints:
    spacing = point_spacing(window)
    # A wide strip holds a return close to the edge; a narrow one follows a rim.
    width = float(np.clip(4 * spacing, shape.scale / 30, shape.scale / 4))
    cell = max(spacing, width / 2)
    usual_gap = spacing**2 / width
    band = max(0.06 * shape.scale, 5 * usual_gap)
    distances, normals, edges = template.nearest(window.xy)
    near = np.flatnonzero(np.abs(distances) < band)
    strips = _strips(template, window.xy[near], edges[near], width)
    near, strips = near[strips >= 0], strips[strips >= 0]
    order = np.lexsort((distances[near], strips))

    lasts, gaps, blocked = [], [], 0
    for strip in np.split(near[order], np.flatnonzero(np.diff(strips[order])) + 1):
        on = np.flatnonzero(window.on_plane[strip])
        if not len(on):
            continue
        last, beyond = strip[on[-1]], strip[on[-1] + 1 :]
        past = distances[beyond] - distances[last]
        in_front = ~window.behind[beyond]
        if in_front.any() and past[in_front].max() < MIXED_RIM * cell:
            last = beyond[in_front][-1]
            beyond = beyond[np.flatnonzero(in_front)[-1] + 1 :]
        beyond = beyond[distances[beyond] < distances[last] + 6 * usual_gap]
        if distances[last] > 0.8 * band or not window.behind[beyond[:2]].all():
            blocked += 1
            continue
        lasts.append(last)
        # With no return beyond, the edge is on average one usual gap further out.
        gaps.append(max(distances[beyond[0]] - distances[last], 1e-5) if len(beyond) else 2 * usual_gap)
    steps = normals[lasts] @ planar_rotation(template.angle).T * np.array(gaps)[:, None]
    real = ~in_dark_square(window, window.xy[lasts] + cell * unit(steps), cell, shape)
    return EdgePoints((window.xy[lasts] + steps / 2)[real], steps[real], blocked)


def _strips(template: Template, xy: Floats, edges: Ints, width: float) -> Ints:
    """Number each point's strip; -1 near the corners, where a strip would be cut short."""
    local = template.local(xy)
    runs_along = (edges < 2).astype(int)
    strips = np.round(local[np.arange(len(xy)), runs_along] / width)
    whole = (np.abs(strips) + 0.5) * width < template.half[runs_along]
    for number, (x, y, radius) in enumerate(template.holes):
        rim = edges == SIDES + number
        count = max(round(2 * np.pi * radius / width), 6)
        strips[rim] = np.floor(np.arctan2(local[rim, 1] - y, local[rim, 0] - x) / (2 * np.pi) * count) % count
        whole |= rim
    return np.where(whole, 10_000 * edges + 5_000 + strips.astype(int), -1)
