import cv2
import numpy as np
import pytest

from rigcal.arrays import rms
from rigcal.errors import RigcalWarning
from rigcal.formats.intrinsics import read_intrinsics
from rigcal.models.optics.models import make_camera
from rigcal.workflows.exporting import FORMATS, export
from tests.formats.rigs import SIZE, assert_same_geometry, car, exported, imported, pixels
from tests.optics.cameras import CAMERAS


def misses(rig, other, through="right"):
    """How far apart two rigs put the same points in the left image, over all of it."""
    rng = np.random.default_rng(1)
    rays = rig.camera("left").unproject(rng.uniform((0, 0), np.subtract(SIZE, 1), (2000, 2)))
    points = rig.transform(through, "left").apply(rays * rng.uniform(3, 100, (2000, 1)))
    return np.linalg.norm(pixels(rig, "left", through, points) - pixels(other, "left", through, points), axis=1)


@pytest.mark.parametrize(
    ("model", "to"),
    [
        ("complete", "ros2"),
        ("windshield", "ros1"),
        ("rational", "kalibr"),
        ("omnidirectional", "opencv"),
        ("tilted", "apollo"),
    ],
)
def test_the_stated_loss_is_the_real_one(model, to, tmp_path):
    rig = car(CAMERAS[model])
    (loss,) = exported(rig, tmp_path, to).losses
    errors = misses(rig, imported(tmp_path))
    assert 0.5 * loss.worst_px < np.nanmax(errors) < 1.05 * loss.worst_px
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(loss.rms_px, rel=0.25)


@pytest.mark.parametrize("root", ["lidar", "left"])
def test_a_refit_is_as_good_as_opencvs_and_moves_no_other_frame(root, tmp_path):
    camera = CAMERAS["complete"]
    rig, cut = car(camera), car(make_camera("rational", SIZE, 900, 905, 650, 390, camera.distortion[:8]))
    exported(rig, tmp_path, "ros2", root=root)
    back = imported(tmp_path)
    seen = np.random.default_rng(2).uniform((0, 0), SIZE, (500, 2))
    points = camera.unproject(seen) * np.linspace(50, 100, 500)[:, None]
    views, flags = ([points.astype("f4")], [seen.astype("f4")]), cv2.CALIB_USE_INTRINSIC_GUESS
    theirs = cv2.calibrateCamera(*views, SIZE, camera.matrix, np.zeros(5), flags=flags)[0]
    assert rms(misses(rig, back)) < 1.1 * theirs < rms(misses(rig, cut)) / 2
    assert_same_geometry(rig, back, ["lidar", "right", "imu"])
    angle, distance = back.transform("lidar", "left").difference(rig.transform("lidar", "left"))
    assert angle > 1e-3
    assert distance < 1e-9


def test_a_large_loss_is_a_warning_and_every_loss_is_printed(cli, tmp_path):
    with pytest.warns(RigcalWarning, match="refitted as pinhole.*--remap"):
        export(car(), tmp_path, to="nuscenes")
    assert_same_geometry(car(), imported(tmp_path), ["lidar", "left", "right"])
    car(make_camera("standard", SIZE, 900, 900, 640, 400, [-0.2, 0.06, 0, 0, 0.002])).save(tmp_path / "c.yaml")
    said = cli("export", tmp_path / "c.yaml", "--to", "kalibr", "-o", tmp_path).output
    assert "'left' is refitted as radtan: 0.0" in said
    assert "--remap" not in said


@pytest.mark.parametrize("to", FORMATS)
def test_every_format_takes_the_hardest_models(to, tmp_path):
    result = exported(car(CAMERAS["windshield"], CAMERAS["omnidirectional"]), tmp_path, to)
    assert [loss.camera for loss in result.losses] == ([] if to in ("urdf", "json") else ["left", "right"])
    assert all(loss.worst_px < 2 for loss in result.losses[:1] if to != "nuscenes")


def test_a_lens_past_180_degrees_says_what_a_pinhole_cannot_reach(tmp_path):
    (loss,) = exported(car(CAMERAS["fisheye"]), tmp_path, "apollo").losses
    assert loss.unreached > 0.05


def test_remap_tables_take_the_windshield_out(tmp_path):
    rig = car(CAMERAS["windshield"])
    assert not exported(rig, tmp_path, "ros2", remap=True, cameras=["left"]).losses
    assert_same_geometry(rig, imported(tmp_path), rig.tree.frames)
    ideal = read_intrinsics(tmp_path / "remap/left.yaml")
    assert not ideal.distortion.any()
    tables = [cv2.imread(str(tmp_path / f"remap/left_map_{axis}.tiff"), cv2.IMREAD_UNCHANGED) for axis in "xy"]
    u, v = np.random.default_rng(0).integers((0, 0), SIZE, (200, 2)).T
    wanted = rig.camera("left").project(1e4 * ideal.unproject(np.column_stack([u, v])))
    np.testing.assert_allclose(np.column_stack([table[v, u] for table in tables]), wanted, atol=1e-3)
