"""Which of a scan's points a camera cannot see."""

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.fusion.surface import ROUGHNESS, Surface, spherical

_CELLS_A_STEP = 2
# Strips are drawn as dots this many cells apart, which are then grown together.
_DOT_SPACING = 3
# Across one cell, a plane that passes this many metres from the camera must not hide itself.
_CLOSEST_PLANE = 1.0
# The LiDAR's beam got past. So does the camera's ray, unless what is in front shifts by this share of a firing step.
MIN_PARALLAX = 0.3
_LONGEST_STRIP = np.radians(25)
# A map's point may be this many metres off the surface that another scan finds, for the errors of the poses.
_MAP_TOLERANCE = 0.12
# Radians. The two faces of a thin wall, sampled unevenly, tilt its normals by about so much.
_NORMAL_ERROR = 0.15
# It is doubtful within these angles, across and up, of something that is nearer by this factor, and may have moved.
_OUTLINE_MARGIN = np.radians([1.0, 0.3])
_OUTLINE_STEP = 1.3
_NEIGHBOURS = 5
_BOX_PIXELS = 20


class DepthBuffer:
    """A scan's surface as seen from a camera, over azimuth and elevation, so that it suits any lens.

    ``lines`` are (3, N), from the camera to each point of the scan, along the LiDAR's axes. Only the samples
    ``in_view`` are drawn, and of each overhang only its part in ``shares``.
    """

    def __init__(self, surface: Surface, lines: Floats, in_view: Bools, shares: Floats | float) -> None:
        self._cell = surface.step / _CELLS_A_STEP
        lines, in_view = lines.take(surface.samples, axis=1), in_view[surface.samples]
        # Azimuth counts from the middle of the view, which puts its seam behind the camera.
        heading = np.arctan2(*(lines[1::-1] @ in_view.astype(np.float32)))
        cos, sin = np.cos(heading), np.sin(heading)
        self._rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.float32)
        places = self._places(lines)
        joined, edges = np.flatnonzero(surface.joined & in_view[1:] & in_view[:-1]), in_view[surface.edges]
        tips = self._places(lines[:, surface.edges[edges]] + (surface.overhangs * shares)[:, edges])
        starts = places.take(np.concatenate([joined, surface.edges[edges]]), axis=1)
        dots = _dots_along(starts, np.hstack([places.take(joined + 1, axis=1), tips]), _LONGEST_STRIP / self._cell)
        dots = np.hstack([dots, tips, places[:, np.flatnonzero(in_view & ~np.append(surface.joined, False))]])
        self._corner = np.floor(dots[:2].min(axis=1, initial=0, keepdims=True)) - 4
        column, row = (dots[:2] - self._corner).astype(np.int32)
        nearness = np.zeros((row.max(initial=0) + 5, column.max(initial=0) + 5), np.float32)
        np.maximum.at(nearness.reshape(-1), row * nearness.shape[1] + column, dots[2])
        # Grow the dots until they meet, then give back most of what that added to the outlines.
        self._nearness = cv2.erode(
            cv2.dilate(nearness, np.ones((_DOT_SPACING, 5), np.uint8)), np.ones((_DOT_SPACING, 3), np.uint8)
        )

    def hides(self, lines: Floats, baseline: Floats) -> Bools:
        """``baseline`` runs from the camera to the LiDAR that measured these points."""
        places = self._places(lines)
        front = self._nearness.take(self._cells(places))
        lead = front - places[2]
        across_squared = float(baseline @ baseline) - (baseline @ lines * places[2]) ** 2
        shifted = lead * lead * across_squared > (MIN_PARALLAX * _CELLS_A_STEP * self._cell) ** 2
        return shifted & (lead > self._cell / _CLOSEST_PLANE + ROUGHNESS * front * places[2])

    def compare(self, lines: Floats, normals: Floats) -> tuple[Bools, Bools]:
        """For points of other scans: which lie on this surface, and which are behind it or close beside an outline."""
        places = self._places(lines)
        cells, nearness = self._cells(places), places[2]
        front = self._nearness.take(cells)
        # A plane at the distance d from the camera, moved by t along its normal, changes its nearness by the share t/d.
        # That has no bound at a grazing view, so d is taken as large as the normal's error allows.
        distances = np.abs(np.einsum("in,in->n", lines, normals)) + _NORMAL_ERROR / nearness
        tolerances = (self._cell + _MAP_TOLERANCE * nearness) / distances + ROUGHNESS * front * nearness
        across, up = 2 * np.ceil(_OUTLINE_MARGIN / self._cell).astype(int) + 1
        nearest_around = cv2.dilate(self._nearness, np.ones((up, across), np.uint8)).take(cells)
        blocked = (front - nearness > tolerances) | (nearest_around > _OUTLINE_STEP * nearness + tolerances)
        return (front > 0) & (np.abs(front - nearness) <= tolerances), blocked

    def _cells(self, places: Floats) -> Ints:
        column, row = (places[:2] - self._corner).astype(np.int32)
        height, width = self._nearness.shape
        return row.clip(0, height - 1) * width + column.clip(0, width - 1)

    def _places(self, lines: Floats) -> Floats:
        azimuth, elevation, nearness = spherical(self._rotation @ lines)
        return np.array([azimuth / self._cell, elevation / self._cell, nearness])


def _dots_along(starts: Floats, ends: Floats, longest: float) -> Floats:
    """Column, row and nearness along each strip, short of its end."""
    spans = ends - starts
    lengths = np.maximum(np.abs(spans[0]), np.abs(spans[1]))
    counts = np.where(lengths < longest, lengths / _DOT_SPACING + 1, 1).astype(np.intp)
    spans /= counts.astype(np.float32)
    nth = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)).astype(np.float32)
    dots = np.repeat(spans, counts, axis=1)
    dots *= nth
    dots += np.repeat(starts, counts, axis=1)
    return dots


def hidden_by_neighbour_boxes(pixels: Floats, depths: Floats, threshold: float) -> Bools:
    """Vezeteu's filter (2021): a point is hidden in the box of a neighbour that is nearer by ``threshold`` metres."""
    from scipy.spatial import KDTree

    if len(pixels) < 2:
        return np.zeros(len(pixels), bool)
    neighbours = KDTree(pixels).query(pixels, min(_NEIGHBOURS + 1, len(pixels)))[1]
    in_box = (np.abs(pixels[neighbours] - pixels[:, None]) <= _BOX_PIXELS / 2).all(axis=2)
    return (in_box & (depths[:, None] - depths[neighbours] > threshold)).any(axis=1)
