"""A garage to calibrate in, and whoever holds the board."""

from functools import partial

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Ball, Box, Colour, Cylinder, Rectangle, Shape, placed

_ROOM = (22.0, 18.0, 4.5)
_FLOOR_WALL_STRIPE = np.array([[0.42, 0.42, 0.44], [0.78, 0.77, 0.72], [0.2, 0.42, 0.6]], np.float32)


def random_colour(rng: np.random.Generator) -> Colour:
    red, green, blue = rng.uniform(0.15, 0.85, 3).tolist()
    return red, green, blue


def garage(
    rng: np.random.Generator,
    look_alike: tuple[float, float] = (1.0, 0.7),
    panels: int = 4,
    size: tuple[float, float, float] = _ROOM,
) -> Scene:
    """A room about the origin, with pillars, crates, and panels of about the size ``look_alike``."""

    def spot(nearest: float, furthest: float) -> tuple[float, float, float]:
        bearing, distance = rng.uniform(-np.pi, np.pi), rng.uniform(nearest, furthest)
        return distance * np.cos(bearing), distance * np.sin(bearing), bearing

    paint = partial(_room_paint, ceiling=size[2])
    shapes: list[Shape] = [Box(placed(0, 0, size[2] / 2, rng.uniform(-0.4, 0.4)), paint, size)]
    for x, y, _ in (spot(7, 8) for _ in range(3)):
        shapes.append(Cylinder(placed(x, y, size[2] / 2), (0.7, 0.7, 0.68), 0.25, size[2]))
    for x, y, _ in (spot(6.5, 8.5) for _ in range(7)):
        length, width, height = rng.uniform(0.4, 1.9, 3).tolist()
        shapes.append(Box(placed(x, y, height / 2, rng.uniform(0, np.pi)), random_colour(rng), (length, width, height)))
    for x, y, bearing in (spot(4.5, 7) for _ in range(panels)):
        lean = rng.uniform(-0.5, 0.5, 3) + np.array([0, 0, bearing])
        pose = Transform.from_rpy(lean, (x, y, rng.uniform(1, 1.8))) @ BODY_FROM_OPTICAL
        width, height = (rng.uniform(0.93, 1.07, 2) * look_alike).tolist()
        shapes.append(Rectangle(pose, random_colour(rng), (width, height)))
    return Scene(shapes)


def person(x: float, y: float, yaw: float, shirt: Colour, height: float = 1.78) -> list[Shape]:
    left = 0.1 * np.array([-np.sin(yaw), np.cos(yaw)])
    hips, shoulders = 0.48 * height, 0.85 * height
    shapes: list[Shape] = [Ball(placed(x, y, height - 0.12), (0.82, 0.62, 0.5), 0.115)]
    for side_x, side_y in (left, -left):
        shapes.append(Cylinder(placed(x + side_x, y + side_y, hips / 2), (0.15, 0.2, 0.33), 0.085, hips))
        torso = placed(x + 0.8 * side_x, y + 0.8 * side_y, (hips + shoulders) / 2)
        shapes.append(Cylinder(torso, shirt, 0.14, shoulders - hips))
    return shapes


def holder(board: Rectangle, rng: np.random.Generator) -> list[Shape]:
    """A person or a stand, as close behind the board as its lean allows."""
    centre, normal = board.world_from_shape.translation, board.world_from_shape.rotation[:, 2]
    back = unit(normal[:2])
    lean = board.bounding_radius * abs(normal[2])
    if rng.random() < 0.6:
        x, y = centre[:2] + back * (lean + rng.uniform(0.2, 0.35))
        return person(x, y, np.arctan2(back[1], back[0]), (0.85, 0.35, 0.12))
    x, y = centre[:2] + back * (lean + 0.05)
    steel = (0.3, 0.3, 0.32)
    return [
        Cylinder(placed(x, y, centre[2] / 2), steel, 0.02, centre[2]),
        Cylinder(placed(x, y, 0.02), steel, 0.25, 0.04),
    ]


def _room_paint(points: Floats, ceiling: float) -> Floats:
    height = points[2] + ceiling / 2
    return _FLOOR_WALL_STRIPE.take((height > 0.005).astype(np.intp) + (np.abs(height - 1.1) < 0.2), axis=0)
