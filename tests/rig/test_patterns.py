"""The print in a LiDAR's intensities, and the outline in the images."""

from dataclasses import replace

import numpy as np
import pytest

import rigcal
from benchmarks.prints import PRINTS
from rigcal.geometry.transform import Transform
from rigcal.simulation import poses
from rigcal.simulation.boards import SimulatedBoard, chessboard
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.lidars import SolidStateLidar, spinning_lidar
from rigcal.simulation.rigs import Station, camera_and_lidar, untidy_rig
from rigcal.simulation.shapes import Rectangle
from rigcal.targets.making import make_board
from tests.rig.helpers import assert_accurate, edited, error, record, report

pytestmark = pytest.mark.slow


def lidar_figures(folder):
    return report(folder)["lidars"]["lidar"]


def test_the_lidars_own_errors_are_found_and_an_off_centre_pattern_does_not_slip(tmp_path):
    lidar = spinning_lidar(16, dark_bias=0.015, edge_lag=0.003, intensity_scale=4000)
    board = chessboard((8, 5), 0.08, border=0.12, off_centre=(0.08, -0.08))
    rig, path = record(tmp_path, camera_and_lidar(2, lidar=lidar), seed=2, boards=[board])
    assert_accurate(rigcal.calibrate(path, tmp_path), rig, degrees=0.05, millimetres=3)
    figures = lidar_figures(tmp_path)
    assert figures["views_with_pattern"] >= 16
    assert figures["dark_bias_mm"] == pytest.approx(0.88 * 15, abs=3)
    assert abs(figures["edge_lag_mm"]) == pytest.approx(3 * 3.4, abs=3)


@pytest.mark.parametrize("name", ["charuco", "circles", "aprilgrid"])
def test_other_prints(tmp_path, name):
    spec, picture = PRINTS[name][0], PRINTS[name][1]()
    size = picture.shape[1] / 1000, picture.shape[0] / 1000

    def inked(x, y):
        row, column = (
            np.clip(1000 * at + count / 2, 0, count - 1).astype(int)
            for at, count in zip((y, x), picture.shape, strict=True)
        )
        return picture[row, column] < picture.max() / 2

    board = SimulatedBoard(spec.model_dump(mode="json", exclude_none=True), make_board(spec).points, size, inked)
    rig = replace(camera_and_lidar(1, lidar=spinning_lidar(32)), stations=(Station(("camera", "lidar"), (1.5, 3)),))
    assert_accurate(rigcal.calibrate(record(tmp_path, rig, 12, 1, boards=[board])[1], tmp_path), rig)
    assert lidar_figures(tmp_path)["views_with_pattern"] >= 10
    assert lidar_figures(tmp_path)["left_out_pattern_mm"] < 3


def test_boards_held_level(tmp_path, monkeypatch):
    monkeypatch.setattr(poses, "_MAX_ROLL", 0)
    rig, path = record(tmp_path, camera_and_lidar(5, any_mounting=False), seed=5, boards=[chessboard(size_given=False)])
    assert_accurate(rigcal.calibrate(path), rig)


@pytest.mark.parametrize("every", [1, 2], ids=["all", "half"])
def test_boards_flat_on_a_wall(tmp_path, every):
    rig = untidy_rig(3)
    capture, rng = simulate(rig, 12, seed=3), np.random.default_rng(0)
    for view in capture.views[::every]:
        wall = Rectangle(
            view.world_from_board @ Transform.from_rpy((0, 0, 0), (0.3, 0, 0.004)), (0.5, 0.5, 0.5), (5, 4)
        )
        scene = capture.scene.with_shapes([view.props[0], wall])
        view.scans["lidar"] = rig.lidars["lidar"].scan(scene, rig.mounts["lidar"], rng)
    assert_accurate(rigcal.calibrate(write_capture(capture, tmp_path), tmp_path), rig)
    assert lidar_figures(tmp_path)["views_with_pattern"] >= 11


def test_boards_partly_out_of_the_fan(tmp_path):
    rig = untidy_rig(4)
    capture = simulate(rig, seed=4)
    for view in capture.views:
        view.scans["lidar"] = view.scans["lidar"].select(abs(view.scans["lidar"].ring - 7.5) < 4)
    assert_accurate(rigcal.calibrate(write_capture(capture, tmp_path)), rig)


def test_black_that_returns_nothing_in_a_scan_with_no_rings(tmp_path):
    lidar = SolidStateLidar(least_reflectance=0.3, intensity_scale=0)
    rig, path = record(tmp_path, camera_and_lidar(4, lidar=lidar), 10, seed=4, boards=[chessboard(size_given=False)])
    assert_accurate(rigcal.calibrate(path, tmp_path), rig)
    assert next(iter(report(tmp_path)["boards"].values()))["size"] == pytest.approx([1.0, 0.7], abs=0.02)


def test_where_no_ink_shows_the_images_or_the_user_place_the_outline(tmp_path, monkeypatch):
    """At one roll, the scans alone cannot tell an off-centre pattern from a shift of the camera."""
    upright = poses._candidates
    rolled = Transform.from_rpy((0, 0, 0.6)).rotation
    monkeypatch.setattr(poses, "_MAX_ROLL", 0)
    monkeypatch.setattr(poses, "_candidates", lambda *given: ((found := upright(*given))[0] @ rolled, found[1]))
    camera = SimulatedCamera(plain_lens(np.random.default_rng(1), (800, 500)))
    rig = camera_and_lidar(6, lidar=spinning_lidar(32, intensity_scale=0), camera=camera, any_mounting=False)
    capture = simulate(rig, 12, seed=6, boards=[chessboard(off_centre=(0.02, -0.01))])

    assert_accurate(rigcal.calibrate(write_capture(capture, tmp_path / "images", images=True), tmp_path), rig)
    (board,) = report(tmp_path)["boards"].values()
    assert board["outline_off_centre_mm"] == pytest.approx([-20, 10], abs=2)
    assert lidar_figures(tmp_path)["views_with_pattern"] == 0

    table = write_capture(capture, tmp_path / "table")
    stated = edited(table, lambda content: content["target"].update(pattern_offset=[0.02, 0.01]))
    assert_accurate(rigcal.calibrate(stated), rig)
    unaided = rigcal.calibrate(table)
    assert error(unaided, rig)[1] < 4e3 * np.sqrt(np.trace(unaided.covariance("camera", "lidar")[3:, 3:]))
