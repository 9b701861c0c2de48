from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks.scan_cases import CONDITIONS, make_case
from rigcal.arrays import rms, unit
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.targets.in_scans.detect import find_board_in_scan, measure_board_near
from rigcal.targets.in_scans.holes import measured_holes


def found_in(case):
    candidates = find_board_in_scan(case.scan, case.board)
    rank = case.rank(candidates)
    assert rank is not None
    return candidates[rank]


@pytest.mark.parametrize("name", CONDITIONS)
@pytest.mark.slow
def test_the_board_is_found_with_clean_margins_and_an_unbiased_plane(name):
    case = make_case(CONDITIONS[name], seed=len(name) % 4)
    found = found_in(case)
    steps = np.linalg.norm(found.edge_steps, axis=1) * np.linalg.norm(case.lidar_from_board.translation)
    assert (np.abs(case.edge_errors(found)) < steps + 0.008).all()
    depths = case.plane_errors(found)
    assert abs(depths.mean()) < 3.5 * depths.std() / np.sqrt(len(depths)) + 1e-4
    assert found.lidar_from_outline.rotation[:, 2] @ case.lidar_from_board.rotation[:, 2] > np.cos(np.radians(3))


@pytest.mark.parametrize("name", ["16 beams", "stacked", "mixed pixels", "solid state"])
def test_margins_are_unbiased_and_the_noise_is_not_cut(name):
    cases = [make_case(CONDITIONS[name], seed) for seed in range(2, 7)]
    found = [measure_board_near(case.scan, case.board, case.lidar_from_board, case.size) for case in cases]
    errors = np.concatenate([case.edge_errors(one) for case, one in zip(cases, found, strict=True)])
    assert abs(errors.mean()) < 0.0015
    along_rays = [
        case.plane_errors(one) / (unit(one.points) @ case.lidar_from_board.rotation[:, 2])
        for case, one in zip(cases, found, strict=True)
    ]
    assert rms(np.concatenate(along_rays)) == pytest.approx(0.012, rel=0.04)


def test_a_size_that_is_not_given_is_measured():
    case = make_case(CONDITIONS["size not given"], 2)
    found = found_in(case)
    assert found.size == pytest.approx(case.size, abs=0.025)
    assert np.linalg.norm(found.lidar_from_outline.translation - case.lidar_from_board.translation) < 0.01


def test_the_limit_of_the_field_of_view_is_no_margin():
    case = make_case(replace(CONDITIONS["upright"], size_told=None), 2)
    x, y, _ = case.lidar_from_board.translation
    across = np.angle((case.scan.points[:, 0] + 1j * case.scan.points[:, 1]) / (x + 1j * y))
    cut = replace(case, scan=case.scan.select((across < 0.3 / np.hypot(x, y)) & (across > -1.5)))
    found = measure_board_near(cut.scan, cut.board, cut.lidar_from_board, (0.75, 0.65))
    assert np.abs(cut.edge_errors(found)).max() < 0.012


def test_a_prediction_recovers_the_board_and_keeps_its_axes():
    case = make_case(CONDITIONS["four holes, 16 beams"], 3)
    predicted = case.lidar_from_board @ Transform.from_rpy(np.radians([3, -3, 4]), (0.04, -0.03, 0.05))
    found = measure_board_near(case.scan, case.board, predicted, case.size)
    angle, distance = found.lidar_from_outline.difference(case.lidar_from_board)
    assert angle < np.radians(1)
    assert distance < 0.01


@pytest.mark.parametrize("shift", [(0, 0, -0.6), (0, 0, 0.15), (1.5, 0, 0)])
def test_a_prediction_of_thin_air_or_of_a_wall_gives_nothing(shift):
    case = make_case(CONDITIONS["wall behind"], 0)
    elsewhere = Transform.from_parts(np.eye(3), (1.5, 0, 0)) @ Transform.from_parts(np.eye(3), shift)
    assert measure_board_near(case.scan, case.board, case.lidar_from_board @ elsewhere, case.size) is None


@pytest.mark.parametrize("name", ["four holes", "four holes, solid state"])
def test_free_circles_give_the_holes(name):
    case = make_case(CONDITIONS[name], 2)
    numbers, centres, radii = measured_holes(found_in(case))
    assert numbers.tolist() == [0, 1, 2, 3]
    assert np.sort(pdist(centres)) == pytest.approx(np.sort(pdist(case.board.holes[:, :2])), abs=0.01)
    assert radii == pytest.approx(0.115, abs=0.008)


def test_holes_that_have_no_symmetry_settle_the_turn():
    holes = ((-0.25, -0.2, 0.12), (0.25, -0.2, 0.09), (0.1, 0.25, 0.15))
    for seed in (1, 3):
        case = make_case(replace(CONDITIONS["one hole"], holes=holes), seed)
        assert found_in(case).lidar_from_outline.difference(case.lidar_from_board)[0] < np.radians(1)


def odd_clouds():
    rng = np.random.default_rng(0)
    sheet = np.column_stack([rng.uniform(-0.4, 0.4, (3000, 2)), np.zeros(3000)])
    line = np.outer(np.linspace(-1, 1, 500), (0, 1, 0)) + np.array([3, 0, 0])
    return {
        "empty": np.zeros((0, 3)),
        "zeros": np.zeros((500, 3)),
        "not numbers": np.full((500, 3), np.nan),
        "one point over again": np.tile([3.0, 0, 0], (500, 1)),
        "one line": line,
        "a plane through the LiDAR": sheet + np.array([1, 0, 0]),
        "fog": rng.normal(size=(5000, 3)),
        "millimetres": 1000 * (sheet + np.array([0, 0, 3])),
        "huge": rng.normal(size=(500, 3)) * 1e30,
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", odd_clouds())
def test_a_cloud_with_no_board_gives_none(name):
    case = make_case(CONDITIONS["outdoors"], 0)
    scan = Scan(odd_clouds()[name])
    assert find_board_in_scan(scan, case.board) == []
    assert measure_board_near(scan, case.board, case.lidar_from_board, case.size) is None
