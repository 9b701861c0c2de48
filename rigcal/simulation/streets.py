"""A street along x, with all that hides one thing behind another: cars, people, poles and trees."""

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.simulation.rooms import person, random_colour
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Ball, Box, Colour, Cylinder, Ground, Rectangle, Shape, Texture, placed

_KERB = 5.6
_HOUSES = 8.5
_WALLS = ((0.86, 0.72, 0.45), (0.72, 0.36, 0.28), (0.88, 0.85, 0.78), (0.55, 0.68, 0.72), (0.8, 0.58, 0.48))
_CAR_PAINTS = ((0.78, 0.12, 0.12), (0.12, 0.3, 0.68), (0.9, 0.9, 0.9), (0.92, 0.72, 0.12), (0.15, 0.5, 0.42))
_WINDOW = (0.16, 0.23, 0.32)
_STEEL = (0.35, 0.37, 0.4)
_ASPHALT_LINE_PAVEMENT = np.array([[0.34, 0.34, 0.36], [0.92, 0.92, 0.88], [0.64, 0.62, 0.58]], np.float32)
_GRAIN = np.random.default_rng(0).uniform(0.93, 1.07, 4096).astype(np.float32)


def street(rng: np.random.Generator, start: float = -40, end: float = 60, *, traffic: bool = True) -> Scene:
    """The lane along the x axis is clear; the one to its left has oncoming traffic."""
    shapes: list[Shape] = [Ground(Transform(), road_paint)]
    for side in (-1, 1):
        x = start
        while x < end:
            length, height = rng.uniform(9, 16), 3 * float(rng.integers(2, 5)) + 0.6
            y = side * (_HOUSES + 5 + rng.uniform(0, 2))
            shapes.append(_house(placed(x + length / 2, y, height / 2), (length, 10, height), rng))
            x += length + rng.choice([0, 0, 3])
        for x in _spaced(rng, start, end, 6, 15):
            shapes += car(x, side * (_KERB - 1) + rng.normal(0, 0.1), rng)
        for x in _spaced(rng, start, end, 6, 13):
            shapes += (_tree, _tree, _sign, _walker)[rng.integers(4)](x, side * (_KERB + rng.uniform(0.6, 1.6)), rng)
    for x in _spaced(rng, 14, end, 20, 40) if traffic else ():
        shapes += car(x, 2.3, rng)
    for x in (start - 6, end + 12):
        shapes.append(_house(placed(x, 0, 6.3), (10, 44, 12.6), rng))
    return Scene(shapes)


def _spaced(rng: np.random.Generator, start: float, end: float, least: float, most: float) -> list[float]:
    places = start - least + np.cumsum(rng.uniform(least, most, int((end - start) / least) + 1))
    return places[places < end].tolist()


def _grain(points: Floats) -> Floats:
    """Blotches a hand wide, which give a stereo matcher something to hold."""
    x, y, z = np.floor(np.clip(points, -1e4, 1e4) * 9.1 + 0.37).astype(np.int32)
    return _GRAIN.take((x * 733 ^ y * 1931 ^ z * 389) & 4095)[:, None]


def road_paint(points: Floats) -> Floats:
    x, y, _ = points
    line = ((np.abs(y - 1.2) < 0.07) & (x % 6 < 3)) | (np.abs(np.abs(y) - 3.4) < 0.06)
    return _ASPHALT_LINE_PAVEMENT.take(line + 2 * (np.abs(y) > _KERB), axis=0) * _grain(points)


def _house(pose: Transform, size: tuple[float, float, float], rng: np.random.Generator) -> Box:
    return Box(pose, _facade(_WALLS[rng.integers(len(_WALLS))], size), size)


def _facade(wall: Colour, size: tuple[float, float, float]) -> Texture:
    palette = np.array([wall, (0.95, 0.94, 0.9), _WINDOW], np.float32)

    def paint(points: Floats) -> Floats:
        on_end = np.abs(points[0]) > size[0] / 2 - 0.01
        along = np.where(on_end, points[1], points[0])
        outside = np.maximum(np.abs(along % 2.6 - 1.3) - 0.55, np.abs((points[2] + size[2] / 2) % 3 - 1.8) - 0.7)
        return palette.take((outside < 0.1).astype(np.intp) + (outside < 0), axis=0) * _grain(points)

    return paint


def car(x: float, y: float, rng: np.random.Generator) -> list[Shape]:
    colour = _CAR_PAINTS[rng.integers(len(_CAR_PAINTS))]
    world_from_car = placed(x, y, 0, rng.normal(0, 0.03))
    is_van = rng.random() < 0.2
    cabin = (3.9, 1.7, 1.2) if is_van else (2.4, 1.6, rng.uniform(0.5, 0.7))
    palette = np.array([colour, _WINDOW], np.float32)

    def glazing(points: Floats) -> Floats:
        pillar = (np.abs(points[0]) > cabin[0] / 2 - 0.15) & (np.abs(points[1]) > cabin[1] / 2 - 0.12)
        return palette.take((~pillar & (np.abs(cabin[2] / 2 - 0.3 - points[2]) < 0.2)).astype(np.intp), axis=0)

    shapes: list[Shape] = [
        Box(world_from_car @ placed(0, 0, 0.58), colour, (4.3, 1.75, 0.66)),
        Box(world_from_car @ placed(-0.2, 0, 0.91 + cabin[2] / 2), glazing, cabin),
    ]
    for hub in ((along, across, 0.32) for along in (-1.35, 1.35) for across in (-0.79, 0.79)):
        shapes.append(
            Cylinder(world_from_car @ Transform.from_rpy((np.pi / 2, 0, 0), hub), (0.1, 0.1, 0.1), 0.32, 0.22)
        )
    return shapes


def _tree(x: float, y: float, rng: np.random.Generator) -> list[Shape]:
    leaves = np.array([rng.uniform(0.2, 0.4), rng.uniform(0.5, 0.6), 0.2], np.float32)
    shapes: list[Shape] = [Cylinder(placed(x, y, 1.6), (0.4, 0.28, 0.18), 0.15, 3.2)]
    for centre in rng.normal((x, y, 3.9), 0.45, (3, 3)):
        shapes.append(Ball(placed(*centre), lambda points: leaves * _grain(points) ** 3, rng.uniform(0.9, 1.3)))
    return shapes


def _sign(x: float, y: float, rng: np.random.Generator) -> list[Shape]:
    plate = Rectangle(placed(x - 0.06, y, 2.5) @ BODY_FROM_OPTICAL, random_colour(rng), (0.65, 0.65))
    return [Cylinder(placed(x, y, 1.45), _STEEL, 0.05, 2.9), plate]


def _walker(x: float, y: float, rng: np.random.Generator) -> list[Shape]:
    return person(x, y, rng.uniform(0, np.pi), random_colour(rng), rng.uniform(1.6, 1.9))
