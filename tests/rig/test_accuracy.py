import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigcal
from benchmarks import mistakes, whole_rig
from rigcal.geometry.transform import local_coordinates
from rigcal.simulation.boards import chessboard, four_hole_board, one_hole_board
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.lidars import SolidStateLidar, spinning_lidar
from rigcal.simulation.rigs import Station, big_car, camera_and_lidar, demo_car
from rigcal.targets.observations import BoardInImage
from tests.rig.helpers import SWAPPED, assert_accurate, edited, error, record, report


@pytest.mark.slow
def test_mountings_with_swapped_pairs_are_accurate(tmp_path):
    """benchmarks/whole_rig.py runs a hundred."""
    for seed in range(4):
        rig, path = record(tmp_path / str(seed), seed=seed, rename=SWAPPED)
        result = rigcal.calibrate(path, cache=False)
        assert_accurate(result, rig)
        assert result.verdict.level == "good"
        assert result.made_from["sensors"]["lidar"]["views"] == 16
        assert result.lidar("lidar").range_offset == pytest.approx(0.012, abs=0.005)


@pytest.mark.slow
def test_the_uncertainty_holds_with_intrinsics_as_wrong_as_real_ones(tmp_path):
    scores = []
    for seed in range(10):
        path, truth = mistakes.record(tmp_path / str(seed), camera_and_lidar(seed), seed, real_intrinsics=True)
        result = rigcal.calibrate(path, cache=False)
        step = local_coordinates(truth, result.transform("camera", "lidar"))
        scores.append(step / np.sqrt(np.diag(result.covariance("camera", "lidar"))))
    assert 0.7 < np.std(scores) < 1.2


def flipped_at_random(capture, seed=0):
    """As a detector may label a chessboard: from either end."""
    rng, last = np.random.default_rng(seed), len(capture.boards[0].points) - 1

    def flip(seen):
        return BoardInImage(last - seen.ids, seen.pixels) if rng.random() < 0.5 else seen

    views = [replace(view, corners={name: flip(seen) for name, seen in view.corners.items()}) for view in capture.views]
    return replace(capture, views=views)


@pytest.mark.parametrize("size_given", [True, False])
@pytest.mark.slow
def test_a_pattern_off_the_centre_of_its_board_with_no_rings(tmp_path, size_given):
    rig = camera_and_lidar(3, lidar=spinning_lidar(16, range_offset=-0.015, has_rings=False))
    board = chessboard((7, 5), border=0.1, off_centre=(0.08, -0.04), size_given=size_given)
    path = write_capture(flipped_at_random(simulate(rig, seed=3, boards=[board])), tmp_path)
    assert_accurate(rigcal.calibrate(path, tmp_path), rig)
    (outline,) = report(tmp_path)["boards"].values()
    assert np.abs(outline["outline_off_centre_mm"]) == pytest.approx([80, 40], abs=3)
    assert outline["size"] == pytest.approx(board.size, abs=0.012)


@pytest.mark.parametrize(
    ("boards", "lidar"),
    [
        ([one_hole_board()], spinning_lidar(64, range_offset=0.012)),
        ([four_hole_board(), chessboard((6, 6))], spinning_lidar(32, range_offset=0.012)),
    ],
    ids=["one hole", "four holes and a square chessboard"],
)
@pytest.mark.slow
def test_boards_with_holes_in_rendered_images(tmp_path, boards, lidar):
    camera = SimulatedCamera(plain_lens(np.random.default_rng(1), (960, 600)))
    rig, path = record(tmp_path, camera_and_lidar(1, lidar=lidar, camera=camera), seed=1, boards=boards, images=True)
    result = rigcal.calibrate(path)
    assert_accurate(result, rig)
    assert result.made_from["sensors"]["lidar"]["views"] >= 17


@pytest.mark.slow
def test_a_solid_state_lidar_and_a_fisheye(tmp_path):
    camera = SimulatedCamera(fisheye_lens(np.random.default_rng(4)))
    rig, path = record(tmp_path, camera_and_lidar(4, lidar=SolidStateLidar(), camera=camera), seed=4)
    assert_accurate(rigcal.calibrate(path), rig)


@pytest.mark.slow
def test_the_methods_are_compared_and_each_can_be_chosen(tmp_path, cli):
    rig, path = record(tmp_path, seed=5)
    errors = {}
    for method in ("joint", "pnp", "rigid"):
        assert cli("calibrate", path, "-o", tmp_path / method, "--method", method).exit_code == 0
        result = rigcal.load(tmp_path / method / "calibration.yaml")
        assert result.made_from["method"] == method
        # The classic methods leave the 12 mm range offset in the translation.
        assert_accurate(result, rig, degrees=0.3, millimetres=20)
        errors[method] = error(result, rig)[1]
    assert errors["joint"] < min(errors["pnp"], errors["rigid"])
    left_out = report(tmp_path / "joint")["left_out"]
    assert left_out["joint"]["edge_mm"] < min(left_out["pnp"]["edge_mm"], left_out["rigid"]["edge_mm"])


def bare_stereo_pair(seed):
    rig, rng = demo_car(seed, beams=16), np.random.default_rng(seed)
    return replace(rig, cameras={name: SimulatedCamera(plain_lens(rng), known=False) for name in rig.cameras})


@pytest.mark.slow
def test_a_stereo_pair_alone_with_flipped_corners_and_a_wrong_pair(tmp_path):
    rig = replace(bare_stereo_pair(6), lidars={}, stations=(Station(("left", "right"), (1.2, 2.5)),))
    capture = flipped_at_random(simulate(rig, 30, seed=6, boards=[chessboard((7, 5))]))
    capture.views[4].corners["right"] = capture.views[9].corners["right"]
    result = rigcal.calibrate(write_capture(capture, tmp_path), tmp_path)
    assert_accurate(result, rig, "left", "right", degrees=0.15, millimetres=2)
    figures = report(tmp_path)
    assert [one["view"] for one in figures["dropped"]] == ["004"]
    assert figures["root"] == "left"
    assert figures["stereo"][0]["baseline_mm"] == pytest.approx(
        1e3 * np.linalg.norm(rig.transform("left", "right").translation), abs=0.5
    )


@pytest.mark.slow
def test_the_loop_through_the_lidar_closes_and_the_root_is_the_users(tmp_path):
    rig = bare_stereo_pair(7)
    rig, path = record(
        tmp_path, replace(rig, cameras={n: replace(c, known=True) for n, c in rig.cameras.items()}), seed=7
    )
    result = rigcal.calibrate(edited(path, lambda content: content.update(root="right")), tmp_path)
    assert result.tree.root == "right"
    assert_accurate(result, rig, "left", "lidar")
    (loop,) = report(tmp_path)["loops"]
    assert 0 < loop["gap_deg"] < 0.1
    # The two cameras share the LiDAR's error, so it cancels between them. That of each one's given lens does not.
    if_independent = np.trace(result.covariance("left", "lidar") + result.covariance("right", "lidar"))
    assert np.trace(result.covariance("left", "right")) < 0.2 * if_independent


@pytest.mark.slow
def test_the_car_of_five_lidars_and_six_cameras(tmp_path):
    rig, _ = record(tmp_path, big_car(), views=105)
    shutil.copy(Path(__file__).parents[2] / "configs" / "car.yaml", tmp_path)
    result = rigcal.calibrate(tmp_path / "car.yaml")
    for name in rig.lidars:
        assert_accurate(result, rig, "lidar_roof", name, degrees=0.15, millimetres=10)
    # A camera's frame behind glass is arbitrary, so those are judged by where the roof LiDAR's points land.
    for name, camera in rig.cameras.items():
        pixels = np.random.default_rng(0).uniform(0.15, 0.85, (200, 2)) * camera.lens.image_size
        points = 20 * camera.rays(pixels)[1]
        moved = result.transform(name, "lidar_roof").apply(rig.transform("lidar_roof", name).apply(points))
        misses = np.linalg.norm(result.camera(name).project(moved) - camera.project(points), axis=1)
        assert np.sqrt(np.mean(misses**2)) < np.radians(0.15) * result.camera(name).fx


@pytest.mark.slow
@pytest.mark.parametrize("seed", [71, 156], ids=["two views turned over", "lines along the diagonals"])
def test_mountings_that_mislead_the_outline_or_the_pattern(seed):
    step, _ = whole_rig.trial(seed, holes=False)
    assert np.degrees(np.linalg.norm(step[:3])) < 0.05
    assert np.linalg.norm(step[3:]) < 0.003
