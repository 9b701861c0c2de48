from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import sparse

from benchmarks.camera_cases import BOARD
from rigcal.geometry.transform import Transform
from rigcal.optim.least_squares import Prior, State, solve
from rigcal.optim.normal_equations import Layout, NormalEquations, ResidualBlock
from rigcal.registration.pnp import estimate_board_poses
from rigcal.registration.reprojection import ReprojectionTerm
from rigcal.targets.observations import BoardInImage
from tests.optics.cameras import CAMERAS

A, B, HELD = ("a", ""), ("b", ""), ("held", "")
POSE = Transform.from_rotation_vector((0.4, -0.3, 1), (0.2, -0.1, 2))


def sighting(camera, pose):
    return BoardInImage(np.arange(len(BOARD.points)), camera.project(pose.apply(BOARD.points)))


@pytest.mark.parametrize("even_rows", [True, False])
def test_elimination_agrees_with_one_dense_solve(even_rows):
    rng, count, layout = np.random.default_rng(0), 90, Layout({A: 3, B: 5}, 4, 8)
    views = np.repeat([0, 1, 3], 30)
    d_a, d_b, d_local = rng.normal(size=(count, 2, 3)), rng.normal(size=(2 * count, 5)), rng.normal(size=(count, 2, 3))
    d_b *= rng.random(d_b.shape).argsort(axis=1) < 2 if even_rows else rng.random(d_b.shape) < 0.4
    columns, residuals = np.array([0, 6, 7]), rng.normal(size=(count, 2))
    rows = ResidualBlock(
        residuals, {B: sparse.csr_array(d_b), A: d_a, HELD: d_a}, views, d_local, columns, robust_scale=2
    )
    own = np.zeros((count, 2, 4, 8))
    for row, view in enumerate(views):
        own[row, :, view][:, columns] = d_local[row]
    weights = np.repeat(1 / np.sqrt(1 + (residuals**2).sum(axis=1) / 4), 2)
    whole = np.hstack([d_a.reshape(-1, 3), d_b, own.reshape(2 * count, -1)]) * weights[:, None]

    equations = NormalEquations.of([rows], layout)
    expected = -np.linalg.lstsq(whole, residuals.ravel() * weights)[0]
    np.testing.assert_allclose(np.concatenate([part.ravel() for part in equations.step()]), expected, atol=1e-9)
    covariance = np.linalg.pinv(whole.T @ whole)
    np.testing.assert_allclose(equations.global_covariance, covariance[:8, :8], atol=1e-9)
    seen = np.ix_(columns, columns)
    np.testing.assert_allclose(equations.local_covariance[1][seen], covariance[16:24, 16:24][seen], atol=1e-9)


@dataclass
class Valley:
    """Rosenbrock's curved valley, with a view's extra unknown tied to the first shared one."""

    def evaluate(self, state, jacobians):
        (x, y), extra = state.vectors[A], state.local_parameters[0, 0]
        residuals = np.array([[100 * (y - x * x), 10 * (1 - x), 10 * (extra - 2 * x)]])
        d_a = np.array([[[-200 * x, 100], [-10, 0], [-20, 0]]])
        return ResidualBlock(residuals, {A: d_a}, np.array([0]), np.array([[[0], [0], [10.0]]]), np.array([6]))


def test_the_solver_follows_a_curved_valley_and_leaves_fixed_unknowns():
    start = State({}, {A: np.array([-1.2, 1]), HELD: np.ones(1)}, np.eye(4)[None], np.zeros((1, 1)))
    solution = solve([Valley(), Prior(HELD, np.zeros(1), np.eye(1))], start, fixed=[HELD], tolerance=1e-9)
    assert solution.converged
    np.testing.assert_allclose(
        [*solution.state.vectors[A], solution.state.local_parameters[0, 0]], [1, 1, 2], atol=1e-4
    )
    assert solution.state.vectors[HELD] == 1


@pytest.mark.parametrize("name", ["standard", "windshield"])
def test_every_gradient_of_the_corner_term(name):
    camera, mount = CAMERAS[name], Transform.from_rotation_vector((1, 2, -0.5), (0.3, 0.2, 1))
    term = ReprojectionTerm("c", camera, [BOARD], [(view, 0, sighting(camera, POSE)) for view in (1, 0)], 0.2)
    vectors = {("camera", "c"): camera.parameters, ("flex", BOARD.name): np.array([0.004, -0.002, 0.001])}
    state = State({("pose", "c"): mount}, vectors, np.array([(mount @ POSE).matrix] * 2))
    rows, layout, rng = term.evaluate(state, True), state.layout(()), np.random.default_rng(0)
    for key in [*layout.columns, None]:
        shared, own = np.zeros(layout.size), rng.normal(size=(2, 6)) * (key is None)
        predicted = np.einsum("nij,nj->ni", rows.d_local, own[rows.views])
        if key:
            shared[layout.columns[key]] = rng.normal(size=len(layout.columns[key]))
            predicted = (rows.d_global[key] @ shared[layout.columns[key]]).reshape(-1, 2)
        ahead, behind = (term.evaluate(state.retracted(layout, h * shared, h * own), False) for h in (1e-7, -1e-7))
        np.testing.assert_allclose(predicted, (ahead.residuals - behind.residuals) / 2e-7, atol=1e-3)


@pytest.mark.parametrize("name", ["complete", "fisheye", "omnidirectional", "windshield"])
def test_a_pose_is_found_through_any_model_despite_a_wild_corner(name):
    wide = CAMERAS[name].max_angle > 1.7
    pose = Transform.from_rotation_vector((0, 1.45 * wide, 0.4 * wide)) @ POSE
    seen = sighting(CAMERAS[name], pose)
    seen.pixels[3] += 60
    assert not wide or (pose.apply(BOARD.points)[:, 2] < 0).any()
    assert max(Transform(estimate_board_poses(CAMERAS[name], [(BOARD, seen)])[0]).difference(pose)) < 1e-3


@pytest.mark.parametrize("count", [0, 3, 10])
def test_corners_on_one_line_give_no_pose(count):
    seen = sighting(CAMERAS["standard"], POSE)
    few = replace(seen, ids=seen.ids[:count], pixels=seen.pixels[:count])
    assert np.isnan(estimate_board_poses(CAMERAS["standard"], [(BOARD, few)])).all()
