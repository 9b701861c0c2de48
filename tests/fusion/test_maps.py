from dataclasses import replace

import laspy
import numpy as np
import pytest

from benchmarks.map_truth import mapped_town
from benchmarks.street_truth import plain_car, read_cloud
from rigcal.fusion.colour_samples import ColourSamples
from rigcal.fusion.exposure import fit_exposures
from rigcal.sensors.lidars.pcd import read_pcd
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.scene import Scene
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.shapes import Box, placed
from rigcal.workflows import colouring_map
from rigcal.workflows.colorize import colorize


@pytest.mark.slow
def test_a_map_loses_its_traffic_keeps_its_street_and_has_one_exposure(tmp_path):
    score = mapped_town(tmp_path, 0, scans=20, every=2, image_size=(480, 300), steps=900).score()
    assert score.trails_gone > 0.99
    assert min(score.standing_kept, score.raised_kept) > 0.98
    assert score.wall_error < 0.03 < score.raw_wall_error


def test_gains_and_vignetting_are_found_despite_outliers():
    rng = np.random.default_rng(0)
    levels, gains = rng.uniform(50, 140, (3000, 3)), rng.uniform(0.7, 1.4, (8, 3))
    images = []
    for gain in gains:
        keys, radii = np.sort(rng.choice(len(levels), 1500, replace=False)), np.sqrt(rng.random(1500))
        rgb = levels[keys] * gain * np.cos(0.5 * radii[:, None]) ** 4 + rng.normal(0, 2, (1500, 3))
        rgb[::10] = rng.uniform(20, 240, (150, 3))
        images.append(ColourSamples(keys, rgb.astype(np.uint8), radii, np.ones(1500)))
    for samples, exposure in zip(images, exposures := fit_exposures(images, [0] * len(images)), strict=True):
        ratios = exposure.corrected(samples) / levels[samples.keys]
        expected = np.median(exposures[0].corrected(images[0]) / levels[images[0].keys], axis=0)
        for ring in (samples.radii < 0.5, samples.radii > 0.8):
            assert np.median(ratios[ring], axis=0) == pytest.approx(expected, rel=0.02)


def test_unseen_points_are_kept_and_marked(drive):
    rig, calibration, out = drive
    plain = colorize(rig, calibration, out / "plain", map_voxel=0.3)
    kept = colorize(rig, calibration, out / "kept", map_voxel=0.3, keep_unseen=True)
    assert sum(len(read_cloud(path)[0]) for path in kept.files[:-1]) == kept.points
    for without, path in zip(plain.files, kept.files, strict=True):
        (expected, colours, fields), (points, rgb, marked) = read_cloud(without), read_cloud(path)
        seen = marked["seen"] == 1
        assert "seen" not in fields.dtype.names
        assert (points[~seen, 0] < -10).any()
        assert np.array_equal(points[seen], expected)
        assert np.array_equal(rgb[seen], colours)


@pytest.mark.parametrize(("kind", "read"), [("pcd", read_pcd), ("laz", laspy.read)])
def test_other_formats_mark_what_was_seen(drive, kind, read):
    result = colorize(*drive, format=kind, keep_unseen=True)
    assert sum(int(np.sum(read(path)["seen"])) for path in result.files) == result.coloured


def test_a_map_resumes_after_its_second_pass(drive, monkeypatch):
    rig, calibration, out = drive
    whole = colorize(rig, calibration, out / "whole", map_voxel=0.3).files[-1].read_bytes()

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(colouring_map, "blended", interrupt)
        colorize(rig, calibration, out / "cut", map_voxel=0.3)
    monkeypatch.delattr(colouring_map.MapViewJob, "make")
    resumed = colorize(rig, calibration, out / "cut", map_voxel=0.3)
    assert (resumed.resumed, resumed.files[-1].read_bytes()) == (3, whole)


def test_a_map_of_two_lidars_with_poses_by_number(tmp_path):
    car = plain_car(16, (160, 100), steps=450)
    lidars = {**car.lidars, "corner": car.lidars["lidar"]}
    car = replace(car, lidars=lidars, mounts={**car.mounts, "corner": placed(1.5, 0.8, 1, 0.7)})
    wall, rng = Scene([Box(placed(12.5, 0, 0), (0.8, 0.4, 0.2), (1, 40, 40))]), np.random.default_rng(0)
    sensors = {"navigation": {"type": "navigation", "data": [car.mounts["lidar"].matrix] * 3, "frame": "lidar"}}
    for name, lidar in lidars.items():
        sensors[name] = {"type": "lidar", "data": [lidar.scan(wall, car.mounts[name], rng).points for _ in range(3)]}
    image = Renderer(car.cameras["left"], car.mounts["left"], wall).picture(rng)
    sensors["left"] = {"type": "camera", "data": [(image * gain).astype(np.uint8) for gain in (0.6, 1, 0.8)]}
    result = colorize({"sensors": sensors}, true_calibration(car), tmp_path, map_voxel=0.05)
    points, rgb, _ = read_cloud(result.files[-1])
    assert result.moving == 0
    assert np.abs(points[:, 0] - 12).max() < 0.1
    assert rgb[:, 0].std() < 0.03 * rgb[:, 0].mean()
