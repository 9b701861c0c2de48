import shutil
from pathlib import Path

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.simulation.boards import chessboard, four_hole_board, one_hole_board
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import big_car, camera_and_lidar
from rigcal.targets.making import make_board
from rigcal.workflows.read_scans import read_scans


@pytest.mark.parametrize("seed", range(6))
def test_both_sensors_see_the_whole_board_at_any_mounting(seed):
    capture = simulate(camera_and_lidar(seed), 3, seed=seed)
    for view in capture.views:
        points = capture.sensor_from_board("lidar", view).inverse().apply(view.scans["lidar"].points)
        on_board = (np.abs(points) < (0.5, 0.35, 0.06)).all(axis=1)
        assert len(view.corners["camera"].ids) == 40
        assert len(np.unique(view.scans["lidar"].ring[on_board])) >= 4


def test_a_seed_gives_the_same_capture_again():
    first, again, other = (simulate(camera_and_lidar(), 1, seed=seed).views[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.scans["lidar"].points, again.scans["lidar"].points)
    assert first.world_from_board.difference(other.world_from_board)[1] > 0.01


@pytest.mark.parametrize("board", [chessboard(off_centre=(0.02, 0)), one_hole_board(), four_hole_board()])
def test_rig_yaml_describes_the_board_that_was_simulated(board, tmp_path):
    rig = read_rig(write_capture(simulate(camera_and_lidar(), 1, boards=[board]), tmp_path))
    described = make_board(rig.target[0])
    np.testing.assert_allclose(described.points, board.points, atol=1e-9)
    np.testing.assert_allclose(described.holes, np.reshape(board.holes, (-1, 3)), atol=1e-9)


def test_renaming_swaps_scans(tmp_path):
    capture = simulate(camera_and_lidar(), 2)
    write_capture(capture, tmp_path, rename={"000": "001", "001": "000"})
    (scan,) = read_scans(tmp_path / "lidar" / "000.pcd")
    np.testing.assert_allclose(scan.points, capture.views[1].scans["lidar"].points, atol=1e-5)


def test_the_big_car_is_the_one_in_configs(tmp_path):
    written = read_rig(write_capture(simulate(big_car(3), 7), tmp_path))
    shipped = read_rig(shutil.copy(Path(__file__).parents[2] / "configs" / "car.yaml", tmp_path))
    assert (len(shipped.lidars), len(shipped.cameras)) == (5, 6)
    assert (shipped.sensors, shipped.target) == (written.sensors, written.target)
    assert all(spec.data.exists() for spec in shipped.sensors.values())
