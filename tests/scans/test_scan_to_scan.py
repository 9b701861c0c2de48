import builtins

import numpy as np
import pytest

from benchmarks.lidar_recordings import read_scan
from benchmarks.lidar_scenes import lidar_pair, place, side_lidar_poses
from benchmarks.scan_cases import GREY
from rigcal.errors import InputError
from rigcal.geometry.open3d_import import import_open3d
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.registration.lidar.scan_to_scan import register_lidars
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, Ground, placed

GROUND = Scene([Ground(Transform(), GREY)])


def register(scenes, guess):
    return register_lidars("roof", "side", scenes, guess)


def corridor(yaw):
    return Scene([Box(placed(0, 0, 2, yaw), GREY, (400, 7, 4))])


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize("worlds", [[place(11)], [corridor(0), corridor(1.2)]], ids=["street", "two corridors"])
@pytest.mark.slow
def test_a_guess_45_degrees_off_lands_within_the_stated_uncertainty(worlds):
    scenes, truth, guess = lidar_pair(11, worlds)
    result = register(scenes, guess)
    error = local_coordinates(truth, result.reference_from_lidar)
    assert codes(result) == []
    assert np.linalg.norm(error[:3]) < np.radians(0.15)
    assert np.linalg.norm(error[3:]) < 0.03
    assert error @ np.linalg.solve(result.covariance, error) < 16.8


@pytest.mark.parametrize(
    ("world", "free"),
    [(GROUND, ["the shift along x", "the shift along y", "the turn about z"]), (corridor(0), ["the shift along x"])],
)
@pytest.mark.slow
def test_a_free_direction_is_named(world, free):
    scenes, _, guess = lidar_pair(0, [world])
    result = register(scenes, guess)
    assert result.free == free
    assert codes(result) == ["registration_free_direction"]
    assert result.covariance[3, 3] > 0.5**2


@pytest.mark.slow
def test_scans_of_two_places_fail():
    ((roof, _), (_, side)), _, guess = lidar_pair(2, [place(2), corridor(0)])
    assert codes(register([(roof, side)], guess)) == ["registration_failed"]


@pytest.mark.parametrize("scenes", [[], [(np.zeros((0, 3)), np.full((9, 3), np.nan))]])
def test_nothing_to_register_fails(scenes):
    assert codes(register_lidars("roof", "side", scenes, Transform())) == ["registration_failed"]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.slow
def test_the_recorded_side_lidars(data, side):
    guess, published = side_lidar_poses(side)
    scene = tuple(read_scan(data / f"lidar-to-lidar/0001/{name}.pcd").points for name in ("top", side))
    result = register([scene], guess)
    angle, distance = result.reference_from_lidar.difference(published)
    assert codes(result) == []
    assert angle < np.radians(0.5)
    assert distance < 0.06


@pytest.mark.parametrize(
    ("cause", "cure"),
    [("libGL.so.1: cannot open", "libgl1"), ("libusb-1.0.so.0: cannot open", "libusb-1.0-0"), ("No module", "pip")],
)
def test_open3d_that_does_not_load_says_what_to_install(monkeypatch, cause, cure):
    real = builtins.__import__

    def broken(name, *arguments, **options):
        if name == "open3d":
            raise ImportError(cause)
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", broken)
    with pytest.raises(InputError, match=cure):
        import_open3d("Viewing")
