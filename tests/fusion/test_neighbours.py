"""A sparse LiDAR's hidden points, judged with the help of the scans before and after."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.drive_truth import judged_drive
from rigcal.fusion.beams import Beams
from rigcal.fusion.neighbours import Neighbourhood, PlacedScan
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.geometry.transform import BODY_FROM_OPTICAL
from rigcal.models.optics.models import make_camera
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, Ground, placed

GREY = (0.5, 0.5, 0.5)
ROAD_AND_WALL = Scene([Ground(placed(0, 0, 0), GREY), Box(placed(40, 0, 0), GREY, (1, 80, 40))])
LIDAR_HEIGHT = 1.9
PLACES = (-6, -4, -2, 2, 4, 6)
SHOT = Shot(
    make_camera("standard", (640, 400), 500, 500, 320, 200),
    placed(0, 0, 1.2) @ BODY_FROM_OPTICAL,
    np.zeros((400, 640, 3), np.uint8),
)


def sightings(things_at):
    """What SHOT sees of the scan from x = 0, alone and with neighbours; and the truth. The scene may change with x."""
    rng, lidar = np.random.default_rng(0), spinning_lidar(16, steps=900)

    def scan_from(x):
        return lidar.scan(ROAD_AND_WALL.with_shapes(things_at(x)), placed(x, 0, LIDAR_HEIGHT), rng).points

    def posed(points, x):
        return PlacedScan(Beams(points, np.zeros_like(points)), placed(-x, 0, 0))

    points = scan_from(0)
    alone = Sweep(points, points, placed(0, 0, LIDAR_HEIGHT))
    helped = replace(alone, neighbourhood=Neighbourhood(posed(points, 0), [posed(scan_from(x), x) for x in PLACES]))
    first, second = (project_visible([sweep], [SHOT])[0][0] for sweep in (alone, helped))
    eye = SHOT.frame_from_camera
    return first.visible, second.visible, Scene(things_at(0)).in_sight(eye.translation, eye.apply(first.points))


@pytest.mark.slow
def test_a_drive_with_16_beams_against_ray_cast_truth(tmp_path):
    drives = [judged_drive(tmp_path / str(seed), seed, image_size=(640, 400), scans=13, every=2) for seed in range(4)]
    for navigation in (True, False):
        removed, hidden, kept, visible = sum(drive.counts(navigation=navigation) for drive in drives)
        assert removed / hidden >= 0.95, navigation
        assert kept / visible >= 0.97, navigation


@pytest.mark.slow
def test_odometry_serves_in_moving_traffic(tmp_path):
    drive = judged_drive(tmp_path, 0, traffic=True, image_size=(640, 400), scans=13)
    removed_alone, _, kept_alone, _ = drive.counts(neighbours=False)
    removed, _, kept, _ = drive.counts(navigation=False)
    assert removed >= removed_alone
    assert kept > kept_alone


@pytest.mark.parametrize(
    "place",
    [lambda x: (14 + x, 0), lambda x: (20 - x, 2.5), lambda x: (15, 4 * x + 12)],
    ids=["followed", "oncoming", "crossing"],
)
def test_a_van_in_other_scans_hides_nothing_that_is_visible(place):
    alone, helped, truth = sightings(lambda x: [Box(placed(*place(x), 1.2), GREY, (5, 2, 2))])
    assert (alone & truth).sum() > 1000
    assert (alone & truth & ~helped).sum() <= 0.002 * truth.sum()
