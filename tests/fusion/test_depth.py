import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.street_truth import read_cloud
from rigcal.arrays import unit
from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration, load
from rigcal.fusion.range_errors import band_errors, tally
from rigcal.fusion.stereo_depth import StereoPair
from rigcal.fusion.visibility import Shot
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.models import make_camera
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.shapes import placed
from rigcal.simulation.streets import street
from rigcal.workflows.depth import depth


@pytest.mark.parametrize(("matcher", "nearest"), [("sgm", 5), ("bm", 10)])
def test_stereo_agrees_with_the_lidar(drive, cli, matcher, nearest):
    """Nearer than 10 m there is mostly faint, slanted road, which blocks cannot match."""
    rig, calibration, out = drive
    assert cli("depth", rig, calibration, "-o", out, "--matcher", matcher).exit_code == 0
    report = json.loads((out / "report.json").read_text())
    near = [band for band in report["against_lidar"] if nearest <= band["near"] < 30]
    assert (report["cameras"], report["pairs"], near[0]["near"]) == (["left", "right"], 3, nearest)
    assert all(band["error_px"] < 0.5 and band["matched"] > 0.5 for band in near)
    assert len(read_cloud(out / "clouds" / "1700000000.050.ply")[0]) > 50_000


@pytest.mark.parametrize(
    ("make_lens", "offset"), [(plain_lens, (-0.3, 0, 0)), (plain_lens, (0, -0.3, 0)), (fisheye_lens, (0.3, 0, 0))]
)
def test_clouds_lie_on_the_scene_for_any_lens_and_any_side(make_lens, offset):
    rng = np.random.default_rng(0)
    lens, scene, first = make_lens(rng, (320, 200), 85), street(rng, -5, 20), placed(0, 0, 1.5) @ BODY_FROM_OPTICAL
    first_from_second = Transform.from_rpy((0.01, 0.02, -0.01), offset)
    camera = make_camera(image_size=lens.image_size, **lens.intrinsics)
    shots = [
        Shot(camera, pose, Renderer(SimulatedCamera(lens), pose, scene).picture(rng))
        for pose in (first, first @ first_from_second)
    ]
    pair = StereoPair(camera, camera, first_from_second.inverse())
    points, _ = pair.cloud(pair.measure(*shots))
    truth = scene.cast(first.translation, unit(points) @ first.rotation.T).distances
    assert (truth < 10).sum() > 10_000
    assert np.median(np.abs(np.linalg.norm(points, axis=1) / truth - 1)[truth < 10]) < 0.04


def test_swapped_cameras_are_not_trusted(drive):
    rig, calibration, out = drive
    swapped = rig.read_text().replace("drive/left", "drive/LEFT").replace("drive/right", "drive/left")
    rig.write_text(swapped.replace("drive/LEFT", "drive/right"))
    assert not depth(rig, calibration, out).verdict.trusted


def test_one_camera_is_no_pair(drive):
    calibration = load(drive[1])
    with pytest.raises(InputError, match="no camera 'right'"):
        depth(drive[0], replace(calibration, cameras={"left": calibration.camera("left")}), drive[2])


def test_errors_by_range_add_up_over_frames():
    lidar = np.full(100, 15.0)
    (band,) = band_errors(
        [tally(lidar + 0.5, lidar, 400), tally(lidar * np.nan, lidar, 400), tally(lidar[:0], lidar[:0], 400)]
    )
    assert (band.near, band.far, band.points, band.matched, band.gross) == (10, 20, 200, 0.5, 0)
    assert (band.bias, band.bias_px) == pytest.approx((0.5, 400 / 15.5 - 400 / 15), rel=0.02)


def test_middlebury(data, tmp_path):
    folder = data / "middlebury" / "motorcycle"
    sensors = {name: {"type": "camera", "data": str(folder / f"motorcycle_{name}.png")} for name in ("left", "right")}
    (tmp_path / "rig.yaml").write_text(json.dumps({"sensors": sensors}))
    centres = {"left": 311.193, "right": 311.193 + 31.086}
    cameras = {name: make_camera("standard", (741, 500), 994.978, 994.978, cx, 254.877) for name, cx in centres.items()}
    depth(
        tmp_path / "rig.yaml",
        Calibration(FrameTree("left", {"right": Joint("left", placed(0.193, 0, 0))}), cameras),
        tmp_path,
    )
    truth = np.load(folder / "motorcycle_disp.npz")["arr_0"]
    known = np.isfinite(truth)
    disparity, levels = (
        cv2.imread(tmp_path / name, -1) for name in ("disparity/motorcycle_left.pfm", "depth/motorcycle_left.png")
    )
    assert (np.abs(disparity[known] - truth[known]) <= 2).mean() >= 0.85
    assert np.median(np.abs(levels / 256 - 0.193 * 994.978 / (truth + 31.086))[known]) < 0.02
