import cv2
import numpy as np
import pytest
from scipy import sparse

from rigcal.errors import InputError
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.description import camera_from_description, describe_camera
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from tests.optics.cameras import CAMERAS, SIZE

every_camera = pytest.mark.parametrize("camera", CAMERAS.values(), ids=CAMERAS)
POINTS = np.vstack([np.random.default_rng(1).uniform((-1.6, -1, 1.5), (1.6, 1, 4), (40, 3)), [0, 0, 2]])


def rays_at(degrees):
    angles = np.radians(degrees)
    return np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])


@pytest.mark.parametrize("name", [*PERSPECTIVE_MODELS, "fisheye"])
def test_projection_agrees_with_opencv(name):
    camera = CAMERAS[name]
    project = cv2.fisheye.projectPoints if name == "fisheye" else cv2.projectPoints
    expected = project(POINTS[:, None], np.zeros(3), np.zeros(3), camera.matrix, camera.distortion)[0]
    assert camera.model == name
    np.testing.assert_allclose(camera.project(POINTS), expected.reshape(-1, 2), atol=1e-8)


def test_omnidirectional_rays_follow_the_polynomial():
    pixels = pixel_grid(SIZE, 9).reshape(-1, 2)
    y = (pixels[:, 1] - 390) / 351
    x = (pixels[:, 0] - 650) / 350 - 1e-3 * y
    rays = np.column_stack([x, y, np.polyval([-0.03, 0.03, -0.35, 0, 1], np.hypot(x, y))])
    assert (rays[:, 2] < 0).any()
    np.testing.assert_allclose(CAMERAS["omnidirectional"].project(rays), pixels, atol=1e-7)


@every_camera
def test_every_gradient(camera):
    pixels, d_points, d_parameters = camera.linearize(POINTS)
    np.testing.assert_allclose(pixels, camera.project(POINTS))
    for axis, step in enumerate(1e-6 * np.eye(3)):
        change = camera.project(POINTS + step) - camera.project(POINTS - step)
        np.testing.assert_allclose(d_points[..., axis], change / 2e-6, atol=1e-4)
    if sparse.issparse(d_parameters):
        d_parameters = d_parameters.toarray().reshape(len(POINTS), 2, -1)
    assert d_parameters.shape[2] == len(camera.parameter_names)
    for index, step in enumerate(1e-6 * np.eye(len(camera.parameters))):
        ahead, behind = (camera.with_parameters(camera.parameters + s).project_unchecked(POINTS) for s in (step, -step))
        np.testing.assert_allclose(d_parameters[..., index], (ahead - behind) / 2e-6, atol=1e-4)


@every_camera
def test_unprojection_inverts_projection(camera):
    pixels = pixel_grid(SIZE, 21).reshape(-1, 2)
    rays, origins = camera.unproject(pixels), camera.ray_origins(pixels)
    np.testing.assert_allclose(np.linalg.norm(rays, axis=1), 1)
    np.testing.assert_allclose(camera.project(origins + 1e4 * rays), pixels, atol=1e-6)
    np.testing.assert_allclose(camera.project(origins + 2 * rays), pixels, atol=0.01)


@every_camera
def test_what_cannot_be_seen_is_refused_and_solvers_get_numbers(camera):
    unseen = np.array([[0, 0, -1.0], [0.1, 0, -2], [0, 0, 0]])
    assert np.isnan(camera.project([*unseen, [np.nan, 0, 1], [0, 0, np.inf]])).all()
    assert np.isnan(camera.unproject([[np.nan, 3]])).all()
    assert all(np.isfinite(part).all() for part in camera.linearize(unseen)[:2])
    assert camera.project(np.zeros((0, 3))).shape == (0, 2)


def test_rays_that_fold_back_into_the_image_are_refused():
    camera = make_camera("plumb_bob", (1920, 1080), 2000, 2000, 960, 540, [-0.55, 0.3, 0, 0, -0.25])
    rays = rays_at(np.arange(0, 89.0))
    lands_inside = camera.contains(camera.project_unchecked(rays))
    assert lands_inside[45:].any()
    assert not camera.contains(camera.project(rays))[45:].any()
    assert np.isfinite(camera.project(rays[:36])).all()
    assert np.isnan(camera.unproject([[5000, 540]])).all()


@pytest.mark.parametrize("pole", [0.2, 0.2113, 0.25])
def test_a_cancelled_pole_is_no_fold(pole):
    camera = make_camera("rational", SIZE, 900, 900, 640, 400, [-1.00001 / pole, 0, 0, 0, 0, -1 / pole])
    assert np.isfinite(camera.project(rays_at(np.array([35.0])))).all()


def test_only_a_lens_whose_image_reaches_there_sees_behind():
    behind = rays_at(np.array([97.0]))
    assert CAMERAS["fisheye"].contains(CAMERAS["fisheye"].project(behind)).all()
    assert np.isnan(make_camera("equidistant", SIZE, 900, 900, 640, 400).project(behind)).all()


def test_the_pane_shifts_rays_as_snells_law_says():
    pane, ray = Pane(0.2, -1.7, 0.005), np.array([0.3, 0.4, np.sqrt(0.75)])
    along = (ray - (ray @ pane.normal) * pane.normal) / 1.52
    inside = along + np.sqrt(1 - along @ along) * pane.normal
    leaves_at = pane.lens_centre + 0.05 * ray + pane.thickness * inside / (inside @ pane.normal)
    np.testing.assert_allclose(np.cross(leaves_at - pane.origins(ray[None])[0], ray), 0, atol=1e-12)


@every_camera
def test_a_description_gives_the_camera_back(camera):
    again = camera_from_description(describe_camera(camera), "here")
    np.testing.assert_array_equal(again.project(POINTS), camera.project(POINTS))


@pytest.mark.parametrize("name", ["complete", "fisheye", "windshield"])
def test_undistortion_puts_a_spot_where_a_pinhole_sees_it(name):
    camera, point = CAMERAS[name], np.array([40.0, -25, 100])
    grid = np.moveaxis(np.indices(SIZE[::-1])[::-1], 0, -1)
    image = np.exp(-((grid - camera.project(point)) ** 2).sum(axis=2) / 8).astype(np.float32)
    flat = camera.undistort(image)
    np.testing.assert_allclose(np.tensordot(flat, grid, 2) / flat.sum(), (camera.matrix @ point)[:2] / 100, atol=0.05)


def test_a_longer_list_is_the_richer_model():
    assert make_camera("Plumb_Bob", SIZE, 900, 900, 640, 400, [0.1] * 8).model == "rational"
    assert make_camera("radtan", SIZE, 900, 900, 640, 400, [0.1] * 4).distortion.tolist() == [0.1] * 4 + [0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "fishey"}, "Did you mean 'fisheye'"),
        ({"model": "fisheye"}, "at most 4"),
        ({"model": "windshield"}, "'glass' goes with"),
        ({"fx": -1}, "above zero"),
        ({"image_size": [0, 5]}, "whole pixels"),
    ],
)
def test_a_bad_description_names_its_cause(change, message):
    with pytest.raises(InputError, match=f"here: .*{message}"):
        camera_from_description(describe_camera(CAMERAS["standard"]) | change, "here")
