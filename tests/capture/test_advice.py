"""The uncertainty in pixels, and the poses that lower it."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.guidance import Session, follow_advice
from rigcal.config.rig import read_rig
from rigcal.models.optics.camera import pixel_grid
from rigcal.registration.guidance.pixel_uncertainty import PixelErrors
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import Station, camera_and_lidar, demo_car
from rigcal.workflows.capture.guide import guide_of
from rigcal.workflows.route.outcome import Request
from rigcal.workflows.route.stages import run_route

pytestmark = pytest.mark.slow


def solved(rig, views, folder):
    cameras = {name: replace(camera, known=False, glass=None) for name, camera in rig.cameras.items()}
    config = read_rig(write_capture(simulate(replace(rig, cameras=cameras), views), folder))
    return config, run_route(config, Request())


def test_the_jacobians_give_the_spread_of_rigs_drawn_from_the_covariance(tmp_path):
    fit = solved(camera_and_lidar(), 8, tmp_path)[1].solved.joint
    equations, state, rng = fit.solution.equations, fit.problem.state, np.random.default_rng(0)
    camera = fit.model.cameras["camera"]
    pixels = 0.05 * np.array(camera.image_size) + 0.9 * pixel_grid(camera.image_size, 12).reshape(-1, 2)
    rays = camera.unproject(pixels)
    held = np.isfinite(rays[:, 0])
    in_lidar = fit.model.transform("lidar", "camera").apply(10 * rays[held])
    squares = []
    for step in rng.multivariate_normal(np.zeros(equations.layout.size), equations.global_covariance, 500):
        model = fit.model.at(state.retracted(equations.layout, step, np.zeros(state.local_shape)))
        drawn = model.cameras["camera"].project_unchecked(model.transform("camera", "lidar").apply(in_lidar))
        squares.append(np.mean(np.sum((drawn - pixels[held]) ** 2, axis=1)))
    (projection,) = PixelErrors.of(fit, {}).projections[10]
    assert projection.sigma(equations.global_covariance) == pytest.approx(np.sqrt(np.mean(squares)), rel=0.1)


@pytest.mark.filterwarnings("ignore::rigcal.RigcalWarning")
def test_following_the_advice_meets_the_goal_in_truth(tmp_path):
    ending, out_of_reach = follow_advice(Session(0, tmp_path))
    assert ending.meets_goal
    assert ending.true < 0.5
    assert out_of_reach <= 1


@pytest.fixture(scope="module")
def lagging(tmp_path_factory):
    """How it ends on a rig whose LiDAR sees the edges late."""
    return follow_advice(Session(19, tmp_path_factory.mktemp("lagging")))[0]


def test_it_says_enough_where_no_view_helps_any_more(lagging):
    assert lagging.is_accepted
    assert lagging.views < 20
    assert lagging.true < 0.5


@pytest.mark.xfail(strict=True, reason="the covariance allows for a share of the lag, which no view lowers")
def test_the_goal_is_met_on_every_rig(lagging):
    assert lagging.meets_goal


@pytest.mark.parametrize("names", [("left",), ("left", "right")])
def test_cameras_without_a_lidar_are_sent_to_the_edges_of_their_images(names, tmp_path):
    car = demo_car()
    cameras = {name: car.cameras[name] for name in names}
    config, outcome = solved(replace(car, lidars={}, cameras=cameras, stations=(Station(names),)), 6, tmp_path)
    guide = guide_of(outcome, config.sensors)
    assert not guide.is_enough
    assert guide.plan[0].gain > 0.1
    assert np.abs(guide.plan[0].outline / (1280, 800) - 0.5).max() > 0.45
