from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lidar_recordings import BOARDS, hole_spacing_error, rank_of_board, read_scan, recorded_views
from benchmarks.lidar_scenes import side_lidar_poses
from rigcal.registration.lidar.ground import find_ground
from rigcal.targets.in_scans.detect import find_board_in_scan
from rigcal.targets.in_scans.holes import measured_holes


@pytest.mark.parametrize("name", ["acfr-vlp16", "stereo-vlp32", "garage-vlp16"])
@pytest.mark.slow
def test_the_board_is_among_the_first_candidates(data, name):
    views = list(recorded_views(data / name, every=4))
    assert len(views) >= 3
    for scan, centre in views:
        assert rank_of_board(find_board_in_scan(scan, BOARDS[name]), centre) in (0, 1, 2)


@pytest.mark.parametrize("size", [(1.4, 1.0), (1.3, 0.9), (1.5, 1.1)])
@pytest.mark.slow
def test_a_cropped_solid_state_cloud_gives_all_four_holes(data, size):
    board = BOARDS["holes-mid360"]
    board = replace(board, size=size)
    found = find_board_in_scan(read_scan(data / "holes-mid360/filtered_cloud.ply"), board)[0]
    assert hole_spacing_error(found, board) < 0.015
    assert found.size == pytest.approx((1.4, 1.0), abs=0.05)


def test_a_whole_64_beam_scan_gives_its_holes(data):
    board = BOARDS["holes-64-beams"]
    found = find_board_in_scan(read_scan(next((data / "holes-64-beams/pcd").iterdir())), board)[0]
    assert hole_spacing_error(found, board) < 0.015
    assert measured_holes(found)[2] == pytest.approx(0.11, abs=0.01)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_tilted_side_lidar_finds_the_ground_that_the_roof_lidar_finds(data, side):
    roof, own = (
        find_ground(name, [read_scan(data / f"lidar-to-lidar/0001/{name}.pcd").points])[0] for name in ("top", side)
    )
    roof_from_side = side_lidar_poses(side)[1]
    # The road is crowned, and the left LiDAR sees little but the half that the vehicle is not on.
    turn = roof_from_side.rotation
    gap, spread = roof.up - turn @ own.up, roof.covariance[:3, :3] + turn @ own.covariance[:3, :3] @ turn.T
    assert np.linalg.norm(gap) < 2.5 * np.sqrt(np.trace(spread))
    if side == "right":
        assert np.linalg.norm(gap) < np.radians(0.5)
        assert own.height == pytest.approx(roof.height + roof.up @ roof_from_side.translation, abs=0.05)
