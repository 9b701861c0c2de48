import numpy as np
import pytest

import rigcal
from rigcal.config.targets import ChessboardSpec
from rigcal.simulation.boards import chessboard
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.recording_walk import write_walk
from rigcal.simulation.rigs import camera_and_lidar
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage
from rigcal.targets.still_poses import Track
from tests.rig.helpers import edited

BOARD = make_board(ChessboardSpec(**chessboard().target))


def track(places, period=0.1):
    """A board 200 px a metre across the image, labelled from its other end in every second frame."""
    ids = np.arange(len(BOARD.points))
    instants = [
        {"camera": BoardInImage(ids[::-1] if index % 2 else ids, 200 * (BOARD.points[:, :2] + np.array([x, 0])))}
        for index, x in enumerate(places)
    ]
    return Track(BOARD, period * np.arange(len(places)), instants)


def test_still_stretches_are_those_of_distinct_poses():
    walk = track([0] * 5 + [0.05, 0.1, 0.15] + [0.2] * 6 + [0.15, 0.1, 0.05] + [0] * 8)
    assert walk.is_continuous()
    assert walk.still_stretches() == [range(8, 14), range(17, 25)]
    assert walk.moving("camera") == [5, 6, 7, 14, 15, 16]


def test_tidy_pairs_with_close_times_are_not_taken_for_a_film():
    assert not track(np.arange(18) % 5 * 0.5).is_continuous()
    assert not track([0] * 18, period=5).is_continuous()


@pytest.mark.slow
def test_a_bag_goes_through_init_to_a_calibration_and_a_time_offset(tmp_path, cli):
    rig = camera_and_lidar(2, camera=SimulatedCamera(plain_lens(np.random.default_rng(2), (640, 400))))
    capture = simulate(rig, 8, seed=2)
    write_walk(tmp_path / "walk.bag", capture, time_offset=0.03)
    assert cli("init", tmp_path / "walk.bag", "-o", tmp_path).exit_code == 0
    path = edited(tmp_path / "rig.yaml", lambda content: content.update(target=capture.boards[0].target))
    assert cli("calibrate", path, "-o", tmp_path).exit_code == 0
    result = rigcal.load(tmp_path / "calibration.yaml")
    angle, distance = result.transform("camera", "velodyne").difference(rig.transform("camera", "lidar"))
    assert np.degrees(angle) < 0.1
    assert distance < 0.005
    assert result.time_offsets["camera"] == pytest.approx(0.03, abs=0.002)
    assert result.made_from["sensors"]["camera"]["intrinsics"] == "given"
