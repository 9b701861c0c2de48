"""The ray caster."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.simulation.shapes import Shape

NOTHING = -1
_TOWARDS_SUN = unit((-0.55, 0.4, 0.73))
_HORIZON = np.array([0.85, 0.9, 0.95])
_ZENITH = np.array([0.25, 0.48, 0.85])


@dataclass(frozen=True, eq=False)
class Hits:
    """For each ray, how far it ran and the index of the shape that stopped it; infinity and NOTHING for the sky."""

    distances: Floats
    shapes: Ints


class Scene:
    """Shapes in a world whose z is up. Rays have (N, 3) unit directions, and one origin or one each."""

    def __init__(self, shapes: Iterable[Shape]) -> None:
        self.shapes = tuple(shapes)
        self._centres = np.array([shape.world_from_shape.translation for shape in self.shapes]).reshape(-1, 3)
        self._bounding_radii = np.array([shape.bounding_radius for shape in self.shapes])

    def with_shapes(self, more: Iterable[Shape]) -> Scene:
        return Scene([*self.shapes, *more])

    def cast(self, origins: Floats, directions: Floats, beam_spread: float = 0) -> Hits:
        """``beam_spread`` is half the angle by which a beam widens."""
        starts, ways = _as_rows(origins), _as_rows(directions)
        hits = Hits(np.full(len(directions), np.inf, np.float32), np.full(len(directions), NOTHING, np.int16))
        if not len(directions):
            return hits
        axes, least_cosines = self._cones(starts, beam_spread)
        for index in _cones_near(ways, axes, least_cosines):
            shape = self.shapes[index]
            rays = np.flatnonzero(axes[index] @ ways >= least_cosines[index])
            if not len(rays):
                continue
            with np.errstate(all="ignore"):
                distances = shape.distances(*_into_frame(shape, starts, ways, rays), beam_spread)
            nearer = (distances > 0) & (distances < hits.distances[rays])
            rays = rays[nearer]
            hits.distances[rays], hits.shapes[rays] = distances[nearer], index
        return hits

    def colours(self, origins: Floats, directions: Floats, hits: Hits, *, lit: bool = True) -> Floats:
        """(N, 3) red, green and blue in 0..1: in sunlight, or the bare paint."""
        starts, ways = _as_rows(origins), _as_rows(directions)
        colours = np.empty((len(directions), 3), np.float32)
        for index in np.flatnonzero(np.bincount(hits.shapes - NOTHING)) + NOTHING:
            rays = np.flatnonzero(hits.shapes == int(index))
            if index == NOTHING:
                colours[rays] = _HORIZON + np.sqrt(np.abs(ways[2, rays, None])) * (_ZENITH - _HORIZON)
                continue
            shape = self.shapes[index]
            start, way = _into_frame(shape, starts, ways, rays)
            points = start + hits.distances[rays] * way
            paint = shape.paint(points) if callable(shape.paint) else np.array(shape.paint, np.float32)
            colours[rays] = paint * _light(shape, points, way)[:, None] if lit else paint
        return colours

    def in_sight(self, eyes: Floats, points: Floats, tolerance: float = 0.02) -> Bools:
        """Whether the line to each point is clear, up to ``tolerance`` metres short of it."""
        lines = points - eyes
        return self.cast(eyes, unit(lines)).distances > np.linalg.norm(lines, axis=1) - tolerance

    def _cones(self, starts: Floats, beam_spread: float) -> tuple[Floats, Floats]:
        """For each shape, the cone of directions outside which no ray can hit it."""
        low, high = starts.min(axis=1), starts.max(axis=1)
        towards = self._centres - (low + high) / 2
        apart = np.linalg.norm(towards, axis=1) + 1e-9
        sines = (self._bounding_radii + np.linalg.norm(high - low) / 2) / apart + 8 * beam_spread + 1e-3
        cosines = np.where(sines < 1, np.sqrt(1 - np.minimum(sines, 1) ** 2), -2)
        return (towards / apart[:, None]).astype(np.float32), cosines.astype(np.float32)


def _cones_near(ways: Floats, axes: Floats, least_cosines: Floats) -> list[int]:
    """The cones that touch the one which holds all the rays."""
    middle = ways.sum(axis=1)
    middle /= np.linalg.norm(middle) + 1e-9
    spread = np.arccos(np.clip((middle @ ways).min(), -1, 1))
    apart, widths = np.arccos(np.clip([axes @ middle, least_cosines], -1, 1))
    return np.flatnonzero(apart <= spread + widths + 0.01).tolist()


def _as_rows(vectors: Floats) -> Floats:
    return np.ascontiguousarray(np.reshape(vectors, (-1, 3)).T, dtype=np.float32)


def _into_frame(shape: Shape, starts: Floats, ways: Floats, rays: Ints) -> tuple[Floats, Floats]:
    pose = shape.world_from_shape.matrix.astype(np.float32)
    if len(rays) < ways.shape[1]:
        starts, ways = starts if starts.shape[1] == 1 else starts.take(rays, axis=1), ways.take(rays, axis=1)
    # Shapes divide by each component of a direction, so none may be exactly zero.
    return pose[:3, :3].T @ (starts - pose[:3, 3:]), pose[:3, :3].T @ ways + 1e-15


def _light(shape: Shape, points: Floats, ways: Floats) -> Floats:
    normals = shape.normals(points).astype(np.float32)
    sun = (_TOWARDS_SUN @ shape.world_from_shape.rotation).astype(np.float32)
    facing = -np.sign((normals * ways).sum(axis=0))
    return 0.76 + 0.28 * facing * (sun @ normals)
