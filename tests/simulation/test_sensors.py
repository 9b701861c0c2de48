from dataclasses import replace

import cv2
import numpy as np
import pytest

from rigcal.arrays import unit
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.lidar import Beam, Lidar
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.glass import windshield
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.lidars import SolidStateLidar, spinning_lidar
from rigcal.simulation.motion import Drive
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import demo_car
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Ball, Box, Cylinder, Ground, Rectangle, placed

GREY = (0.5, 0.5, 0.5)
WALL = Scene([Rectangle(placed(5, 0, 0) @ BODY_FROM_OPTICAL, GREY, (6, 6))])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("shape", "distance"),
    [
        (Ball(placed(5, 0, 0), GREY, 1), 4),
        (Box(placed(5, 0, 0, np.pi / 4), GREY, (2, 2, 2)), 5 - 2**0.5),
        (Box(placed(1, 0, 0), GREY, (8, 8, 8)), 5),
        (Cylinder(placed(5, 0.3, 0), GREY, 0.5, 1), 4.6),
        (Cylinder(placed(5, 0, 1), GREY, 0.5, 1), np.inf),
        (Ground(placed(5, 0, 0) @ BODY_FROM_OPTICAL, GREY), 5),
        (Ball(placed(-5, 0, 0), GREY, 1), np.inf),
    ],
)
def test_a_ray_stops_at_the_shape(shape, distance):
    assert Scene([shape]).cast(np.zeros(3), np.array([[1.0, 0, 0]])).distances[0] == pytest.approx(distance, abs=1e-5)


def test_lenses_agree_with_opencv(rng):
    pixels = rng.random((200, 2)) * (1280, 800)
    for lens, project in (
        (plain_lens(rng), cv2.projectPoints),
        (fisheye_lens(rng, field_deg=140), cv2.fisheye.projectPoints),
    ):
        rays, matrix = lens.rays(pixels), np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
        theirs = project(rays[:, None], np.zeros(3), np.zeros(3), matrix, np.array(lens.distortion))[0]
        np.testing.assert_allclose(theirs.reshape(-1, 2), pixels, atol=1e-5)
        np.testing.assert_allclose(lens.pixels(rays), pixels, atol=1e-5)
        assert np.isnan(lens.pixels(-rays)).all()


def test_flat_glass_shifts_a_ray_as_the_textbook_says(rng):
    glass = windshield(rng, rake_deg=50, radii=(np.inf, np.inf), ripple=0, thickness=0.005)
    (leaves,), (direction,) = glass.trace(np.array([[0.0, 0, 1]]))
    incident = np.radians(50)
    refracted = np.arcsin(np.sin(incident) / 1.52)
    np.testing.assert_allclose(direction, (0, 0, 1), atol=1e-12)
    assert abs(leaves[1]) == pytest.approx(0.005 * np.sin(incident - refracted) / np.cos(refracted))


def test_projection_through_curved_glass_inverts_its_rays(rng):
    camera, pixels = SimulatedCamera(plain_lens(rng), windshield(rng)), rng.random((300, 2)) * (1280, 800)
    origins, directions = camera.rays(pixels)
    points = origins + directions * rng.uniform(1, 50, (300, 1))
    np.testing.assert_allclose(camera.project(points), pixels, atol=1e-3)
    assert np.nanmax(np.abs(camera.lens.pixels(points) - pixels)) > 1


@pytest.mark.parametrize("noise", [0, 0.15])
def test_rendered_corners_lie_at_their_true_pixels_give_or_take_their_noise(rng, noise):
    capture = simulate(demo_car(beams=16, image_size=(640, 400)), 2)
    camera, misses = replace(capture.rig.cameras["left"], corner_noise=noise), []
    renderer = Renderer(camera, capture.rig.mounts["left"], capture.scene)
    for view in capture.views:
        truth = camera.project(capture.sensor_from_board("left", view).apply(capture.boards[0].points))
        grey = cv2.cvtColor(renderer.picture(rng, view.props), cv2.COLOR_BGR2GRAY)
        found = cv2.cornerSubPix(grey, truth.round().astype(np.float32), (5, 5), (-1, -1), (3, 50, 1e-4))
        misses.append(found.reshape(-1, 2) - truth)
    assert np.abs(np.mean(misses, axis=(0, 1))).max() < 0.015 + noise / 3
    assert np.std(misses) == pytest.approx(noise, abs=0.05)


@pytest.mark.parametrize("lidar", [spinning_lidar(32, range_offset=0.02), SolidStateLidar(range_offset=0.02)])
def test_range_errors_lie_along_the_ray(lidar, rng):
    points = lidar.scan(WALL, Transform(), rng).points
    errors = np.linalg.norm(points, axis=1) - 5 / unit(points)[:, 0]
    assert errors.mean() == pytest.approx(0.02, abs=5e-4)
    assert errors.std() == pytest.approx(0.012, rel=0.05)


def test_a_wide_beam_grows_a_panel_and_shrinks_its_hole(rng):
    panel = Rectangle(placed(4, 0, 0) @ BODY_FROM_OPTICAL, GREY, (1, 1), ((0, 0, 0.2),))
    points = SolidStateLidar(noise=0, half_angle=0.2).scan(Scene([panel]), Transform(), rng).points
    assert np.abs(points[:, 1:]).max() == pytest.approx(0.506, abs=5e-4)
    assert np.hypot(*points[:, 1:].T).min() == pytest.approx(0.194, abs=5e-4)


def test_beam_errors_have_the_sign_that_the_product_corrects(rng):
    lidar = spinning_lidar(16, noise=0, beam_errors=rng.normal(0, (0.002, 0.002, 0.01), (16, 3)))
    model = Lidar(0, tuple(Beam(at, *errors) for at, errors in zip(lidar.elevations, lidar.beam_errors, strict=True)))
    points = replace(lidar, has_rings=False).scan(WALL, Transform(), rng).points
    assert np.abs(points[:, 0] - 5).max() > 0.01
    np.testing.assert_allclose(model.correct(points)[:, 0], 5, atol=1e-5)


def test_a_moving_lidar_measures_each_point_from_where_it_then_is(rng):
    scan = spinning_lidar(16, noise=0).scan(WALL, Transform(), rng, start_time=100, drive=Drive(15, 0, 100))
    np.testing.assert_allclose(scan.points[:, 0], 5 - 15 * (scan.time - 100), atol=1e-4)
