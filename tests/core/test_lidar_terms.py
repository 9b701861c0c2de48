from dataclasses import replace

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.registration.rig.problem import Problem
from rigcal.simulation.boards import one_hole_board
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.rigs import camera_and_lidar
from rigcal.targets.observations import Motion
from rigcal.workflows.route.board import calibrate_with_board
from tests.rig.helpers import record


def test_the_jacobians_match_finite_differences(tmp_path):
    _, path = record(tmp_path, camera_and_lidar(0, lidar=spinning_lidar(32)), views=5, boards=[one_hole_board()])
    solved = calibrate_with_board(read_rig(path), "joint", False, {}).result.rig
    rng, board = np.random.default_rng(0), solved.model.boards[0].name
    more = {("time", "camera"): np.zeros(1), ("flex", board): np.zeros(3), ("scale", board): np.zeros(1)}
    views = [replace(view, motion=Motion("camera", *rng.normal(0, 0.3, (2, 6)))) for view in solved.views]
    problem = Problem(replace(solved.model, vectors={**solved.model.vectors, **more}), views, ())
    state, layout = problem.state, problem.state.layout(())
    shared, own = rng.normal(0, 1e-7, layout.size), rng.normal(0, 1e-7, state.local_shape)
    for term in (term for term in problem.measurements if term.sensor == "lidar"):
        rows = term.evaluate(state, True)
        predicted = np.einsum("mdk,mk->md", rows.d_local, own[rows.views][:, rows.local_columns])
        predicted += sum(d @ shared[layout.columns[key]] for key, d in rows.d_global.items())
        change = term.evaluate(state.retracted(layout, shared, own), False).residuals - rows.residuals
        assert change == pytest.approx(predicted, abs=0.01 * np.abs(predicted).max())
