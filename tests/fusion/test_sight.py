from dataclasses import replace

import numpy as np
import pytest

from benchmarks.street_truth import occlusion_table
from rigcal.fusion.colouring import best_colours
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.geometry.transform import BODY_FROM_OPTICAL
from rigcal.models.optics.models import make_camera
from rigcal.simulation.lidars import SolidStateLidar, spinning_lidar
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, Ground, placed

GREY = (0.5, 0.5, 0.5)
PILLAR_AND_WALL = Scene([Box(placed(4, 0, 0), GREY, (0.2, 1, 20)), Box(placed(15, 0, 0), GREY, (1, 40, 20))])
PINHOLE = make_camera("standard", (640, 400), 500, 500, 320, 200)


def shot_from(y, bgr=(0, 0, 255), z=0, camera=PINHOLE, **options):
    return Shot(camera, placed(0, y, z) @ BODY_FROM_OPTICAL, np.full((400, 640, 3), bgr, np.uint8), **options)


def sweep_of(scene, lidar=None, y=0, z=0):
    points = (lidar or spinning_lidar(32)).scan(scene, placed(0, y, z), np.random.default_rng(0)).points
    return Sweep(points, points, placed(0, y, z))


def colours_of(sweep, shots):
    return best_colours(len(sweep.moved), shots, [own for (own,) in project_visible([sweep], shots)])


@pytest.mark.parametrize(("beams", "least_removed", "least_kept"), [(128, 0.95, 0.97), (16, 0.88, 0.96)])
@pytest.mark.slow
def test_a_single_scan_against_ray_cast_truth(beams, least_removed, least_kept):
    """With 16 beams, an edge may lie anywhere in the 2 degrees between two of them."""
    table = occlusion_table(beams, range(4), (640, 400))
    (removed, hidden, kept, visible), box = table["footprint", 0.02], table["box", 0.02]
    assert removed / hidden >= least_removed
    assert kept / visible >= least_kept
    assert removed + kept > box[0] + box[2]


@pytest.mark.parametrize("lidar", [spinning_lidar(16), spinning_lidar(128), SolidStateLidar()])
def test_slanted_ground_is_kept(lidar):
    ground = sweep_of(Scene([Ground(placed(0, 0, 0), GREY)]), lidar, z=1.9)
    ((seen,),) = project_visible([ground], [shot_from(0.3, z=1.3)])
    assert len(seen.visible) > 1000
    assert seen.visible.mean() > 0.99


def test_the_order_of_the_points_does_not_matter():
    sweep = sweep_of(PILLAR_AND_WALL)
    order = np.random.default_rng(0).permutation(len(sweep.moved))
    shuffled = replace(sweep, measured=sweep.moved[order], moved=sweep.moved[order])
    seen, seen_shuffled = (colours_of(own, [shot_from(0.5)])[0] for own in (sweep, shuffled))
    np.testing.assert_array_equal(seen, np.sort(order[seen_shuffled]))


def test_what_the_left_camera_cannot_see_is_filled_in_from_the_right():
    sweep, left, right = sweep_of(PILLAR_AND_WALL), shot_from(0.5), shot_from(-0.5, (255, 0, 0))
    shadow = np.flatnonzero((sweep.moved[:, 0] > 10) & (np.abs(sweep.moved[:, 1] + 2.5) < 0.4))
    shadow = shadow[np.abs(sweep.moved[shadow, 2]) < 2]
    assert len(shadow) > 50
    assert not np.isin(shadow, colours_of(sweep, [left])[0]).any()
    seen, rgb = colours_of(sweep, [left, right])
    assert np.isin(shadow, seen).all()
    assert (rgb[np.isin(seen, shadow)] == (0, 0, 255)).all()


def test_colour_beats_grey_and_a_long_lens_beats_a_short_one():
    sweep, long_lens = sweep_of(PILLAR_AND_WALL), make_camera("standard", (640, 400), 1500, 1500, 320, 200)
    plain = shot_from(0)
    assert (colours_of(sweep, [shot_from(0, 99, camera=long_lens, in_colour=False), plain])[1] == (255, 0, 0)).all()
    seen, rgb = colours_of(sweep, [plain, shot_from(0, (0, 255, 0), camera=long_lens)])
    assert (rgb[np.abs(sweep.moved[seen, 1:]).max(axis=1) < 0.3] == (0, 255, 0)).all()


def test_one_lidar_hides_anothers_points():
    blind = sweep_of(Scene(PILLAR_AND_WALL.shapes[1:]), y=1)
    ((_, seen),) = project_visible([sweep_of(PILLAR_AND_WALL), blind], [shot_from(0)])
    off_axis = np.abs(seen.points[:, 0] / seen.points[:, 2])
    assert not seen.visible[(off_axis < 0.12) & (np.abs(seen.points[:, 1]) < 2)].any()
    assert seen.visible[off_axis > 0.14].all()


def test_nothing_comes_from_behind_the_camera_or_past_a_fold():
    folding = make_camera("standard", (640, 400), 600, 600, 320, 200, (-0.5, 0, 0, 0, 0))
    points = np.array([[5, 0.1, 0], [-5, 0.1, 0], [5, 6.8, 0]])
    seen, _ = colours_of(Sweep(points, points, placed(0, 0, 0)), [shot_from(0, camera=folding)])
    assert seen.tolist() == [0]


def test_a_fisheye_colours_past_90_degrees():
    fisheye = make_camera("fisheye", (640, 400), 170, 170, 320, 200)
    sweep = sweep_of(Scene([Box(placed(0, 0, 0), GREY, (10, 10, 10))]))
    seen, _ = colours_of(sweep, [shot_from(0.2, camera=fisheye)])
    assert len(seen) / len(sweep.moved) == pytest.approx(2 * 320 / 170 / (2 * np.pi), abs=0.02)


@pytest.mark.parametrize("occlusion", ["footprint", "box"])
@pytest.mark.parametrize(
    "points", [np.zeros((0, 3)), np.zeros((2, 3)), np.array([[-3.0, 0, 0]]), np.array([[3.0, 0, 0]])]
)
def test_next_to_no_points(points, occlusion):
    ((seen,),) = project_visible([Sweep(points, points, placed(0, 0, 0))], [shot_from(0.1)], occlusion)
    assert seen.visible.sum() == (points[:, 0] > 0).sum()
