"""A stereo pair on the road, with a known truth: as matched points, as images, and as a few markers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Bools, Floats, Image, unit
from rigcal.features.matches import Matches
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, placed
from rigcal.simulation.streets import street

_METRES_A_FRAME = 0.7
_FALSE_MATCHES = 0.1
_ON_TRAFFIC = 0.25
_DRONE_RADIUS = 0.35


@dataclass(frozen=True, eq=False)
class SimulatedPair:
    left: SimulatedCamera
    right: SimulatedCamera
    left_from_right: Transform

    def knocked(self, rotation_deg: tuple[float, float, float] | Floats) -> SimulatedPair:
        """The right camera, turned about its own centre and the left one's x, y and z: pitch, yaw and roll."""
        rotation = Transform.from_rotation_vector(np.radians(rotation_deg)).rotation @ self.left_from_right.rotation
        return replace(self, left_from_right=Transform.from_parts(rotation, self.left_from_right.translation))

    def zoomed(self, left: float, right: float) -> SimulatedPair:
        """Each camera's focal lengths, times a factor."""
        first, second = (
            replace(camera, lens=replace(camera.lens, fx=camera.lens.fx * factor, fy=camera.lens.fy * factor))
            for camera, factor in ((self.left, left), (self.right, right))
        )
        return replace(self, left=first, right=second)


def road_pair(rng: np.random.Generator, image_size: tuple[int, int] = (1280, 560)) -> SimulatedPair:
    left, right = (SimulatedCamera(plain_lens(rng, image_size, 70)) for _ in range(2))
    return SimulatedPair(
        left, right, Transform.from_rotation_vector(rng.normal(0, 0.01, 3), rng.normal((0.5, 0, 0), 0.004))
    )


def splayed_fisheyes(rng: np.random.Generator) -> SimulatedPair:
    """Two fisheyes that look 100 degrees apart, and so share only the rims of their views."""
    left, right = (SimulatedCamera(fisheye_lens(rng, (752, 480), 170)) for _ in range(2))
    half = Transform.from_rotation_vector((0, np.radians(50), 0))
    return SimulatedPair(left, right, half @ placed(0.4, 0, 0) @ half)


def world_from_left(frame: int) -> Transform:
    """The car weaves within its lane, and rocks on its springs."""
    x, phase = _METRES_A_FRAME * frame, frame / 9
    heading = np.arctan(0.6 / 9 / _METRES_A_FRAME * np.cos(phase))
    rocking = 0.004 * np.sin(0.9 * frame), 0.005 * np.sin(0.7 * frame + 1)
    return Transform.from_rpy((*rocking, heading), (x, 0.6 * np.sin(phase) - 0.3, 1.6)) @ BODY_FROM_OPTICAL


def navigated(frame: int, rng: np.random.Generator) -> Transform:
    """world_from_left by a navigation unit with 3 mm and 0.01 degrees of noise, and mounted 0.3 degrees off."""
    error = rng.normal(0, np.radians(0.01), 3) + np.radians([0.2, -0.2, 0.1])
    return world_from_left(frame) @ Transform.from_rotation_vector(error, rng.normal(0, 0.003, 3))


def matched_frame(
    pair: SimulatedPair,
    frame: int,
    rng: np.random.Generator,
    *,
    count: int = 300,
    noise: float = 0.2,
    ranges: tuple[float, float] = (5, 90),
) -> Matches:
    """What a matcher would find: noisy points, some of them on traffic, and some falsely matched."""
    size = np.array(pair.left.lens.image_size)
    rays = pair.left.rays(rng.uniform(0, size - 1, (count, 2)))[1]
    points = rays * np.exp(rng.uniform(np.log(ranges[0]), np.log(ranges[1]), (count, 1)))
    later = (world_from_left(frame + 1).inverse() @ world_from_left(frame)).apply(points)
    on_traffic = (np.abs(rays[:, 0] - rng.uniform(-0.4, 0.4)) < _ON_TRAFFIC) & (rays[:, 1] > 0)
    later[on_traffic] += rng.normal(0, (0.1, 0, 0.8))
    views = (pair.left, points), (pair.right, pair.left_from_right.inverse().apply(points)), (pair.left, later)
    first, second, following = (
        camera.project(in_camera) + rng.normal(0, noise, (count, 2)) for camera, in_camera in views
    )
    false = rng.random(count) < _FALSE_MATCHES
    second[false] = rng.uniform(0, size - 1, (false.sum(), 2))
    following[~pair.left.contains(following)] = np.nan
    return replace(Matches.of(first, second), following=following).select(pair.right.contains(second))


def marker_frame(
    pair: SimulatedPair, rng: np.random.Generator, count: int = 7, noise: float = 0.3, strays: int = 0
) -> tuple[Floats, Floats]:
    """``count`` markers that both cameras see, 2 to 8 m away, and ``strays`` that one does; shuffled."""
    points = unit(rng.normal(size=(60 * (count + strays), 3))) * rng.uniform(2, 8, (60 * (count + strays), 1))
    views = [pair.left.project(points), pair.right.project(pair.left_from_right.inverse().apply(points))]
    seen = pair.left.contains(views[0]), pair.right.contains(views[1])
    shared = np.flatnonzero(seen[0] & seen[1])[:count]
    first, second = (
        rng.permutation(pixels[np.append(shared, np.flatnonzero(visible & ~other)[:strays])])
        for pixels, visible, other in zip(views, seen, seen[::-1], strict=True)
    )
    return first + rng.normal(0, noise, first.shape), second + rng.normal(0, noise, second.shape)


def led_flight(
    pair: SimulatedPair, rng: np.random.Generator, frames: int, false_blobs: int = 0, noise: float = 0.3
) -> Iterator[tuple[Floats, Floats]]:
    """The six LEDs of a drone that crosses the overlap, 3 to 8 m away, and each camera's ``false_blobs``; shuffled."""
    places = unit(rng.normal(size=(3000, 3))) * rng.uniform(3, 8, (3000, 1))
    start, end = places[_in_both(pair, places)[1]][:2]
    angles = np.arange(6) * np.pi / 3
    arms = _DRONE_RADIUS * np.column_stack([np.cos(angles), np.zeros(6), np.sin(angles)])
    leds = Transform.from_rotation_vector(rng.normal(0, 0.5, 3)).apply(arms)
    for centre in np.linspace(start, end, frames, endpoint=False):
        views, seen = _in_both(pair, centre + leds)
        blobs = []
        for pixels in views:
            true = pixels[seen] + rng.normal(0, noise, (seen.sum(), 2))
            false = rng.uniform(0, pair.left.lens.image_size, (false_blobs, 2))
            blobs.append(rng.permutation(np.vstack([true, false])))
        yield blobs[0], blobs[1]


def _in_both(pair: SimulatedPair, points: Floats) -> tuple[list[Floats], Bools]:
    """The points' pixels in each camera, and whether both see them."""
    views = [pair.left.project(points), pair.right.project(pair.left_from_right.inverse().apply(points))]
    return views, pair.left.contains(views[0]) & pair.right.contains(views[1])


def filmed(pairs: list[SimulatedPair], rng: np.random.Generator) -> Iterator[tuple[Image, Image]]:
    """A ray-cast drive down a street, behind a van. ``pairs`` holds the truth at each frame."""
    scenery = street(rng, -10, _METRES_A_FRAME * len(pairs) + 60)
    for frame, pair in enumerate(pairs):
        van = Box(placed(14 + 0.9 * _METRES_A_FRAME * frame, -1.8, 1.2), _livery, (4.5, 1.9, 2.0))
        scene, pose = Scene([*scenery.shapes, van]), world_from_left(frame)
        left, right = Renderer(pair.left, pose, scene), Renderer(pair.right, pose @ pair.left_from_right, scene)
        yield left.picture(rng), right.picture(rng)


def _livery(points: Floats) -> Floats:
    x, y, z = np.floor(points * 3.3 + 0.2)
    return np.repeat((0.55 + 0.4 * np.sin(17 * x + 5 * y * y + 11 * y * z + 3 * z))[:, None], 3, axis=1)
