from types import SimpleNamespace

import numpy as np
import pytest
import yaml

import rigcal
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.estimate import Estimate
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.rigs import camera_and_lidar
from tests.rig.helpers import assert_accurate, edited, record


@pytest.mark.slow
def test_base_link_from_the_ground_with_declared_frames(tmp_path):
    rig, path = record(tmp_path, camera_and_lidar(13, any_mounting=False), views=10, seed=13)
    mount = rig.mounts["lidar"]
    base = {
        "x": float(mount.translation[0]),
        "y": float(mount.translation[1]),
        "yaw_deg": float(np.degrees(mount.rpy[2])),
    }
    frames = {
        "antenna": {"parent": "imu", "translation": [0, 0, 1]},
        "imu": {"parent": "base_link", "translation": [1, 0, 0.3]},
    }
    result = rigcal.calibrate(edited(path, lambda content: content.update(base_link=base, frames=frames)), tmp_path)
    assert {child: joint.parent for child, joint in result.tree.joints.items()} == {
        "lidar": "base_link",
        "camera": "base_link",
        "imu": "base_link",
        "antenna": "imu",
    }
    angle, distance = result.transform("base_link", "camera").difference(rig.mounts["camera"])
    assert np.degrees(angle) < 0.15
    assert distance < 0.01
    assert result.transform("base_link", "antenna").translation == pytest.approx([1, 0, 1.3])
    # The tape measure's error moves both sensors alike.
    assert np.trace(result.covariance("lidar", "camera")) < 0.2 * np.trace(result.covariance("base_link", "camera"))


@pytest.mark.slow
def test_beams_are_calibrated_on_request_and_saved(tmp_path):
    errors = np.zeros((16, 3))
    errors[:, 2] = 0.02 * np.cos(2.3 * np.arange(16))
    rig, path = record(tmp_path, camera_and_lidar(14, lidar=spinning_lidar(16, beam_errors=errors)), seed=14)
    rigcal.calibrate(edited(path, lambda content: content["sensors"]["lidar"].update(calibrate_beams=True)), tmp_path)
    result = rigcal.load(tmp_path / "calibration.yaml")
    assert_accurate(result, rig)
    assert np.corrcoef([beam.range_offset for beam in result.lidar("lidar").beams], errors[:, 2])[0, 1] > 0.9


@pytest.mark.slow
def test_real_side_lidars_from_a_guess_that_is_45_degrees_off(data, tmp_path, cli):
    scene = data / "lidar-to-lidar" / "0001"
    sensors = {name: {"type": "lidar", "data": str(scene / f"{name}.pcd")} for name in ("top", "left", "right")}
    sensors["left"]["guess"] = {"translation": [-0.068, 0.626, -0.351], "rpy_deg": [0, 0, 90]}
    sensors["right"]["guess"] = {"translation": [0, -0.463, -0.466], "rpy_deg": [0, 0, -90]}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"root": "top", "sensors": sensors}))
    assert cli("calibrate", tmp_path / "rig.yaml", "-o", tmp_path).exit_code == 0
    result = rigcal.load(tmp_path / "calibration.yaml")
    for name, rpy_deg, place in (
        ("left", (-4.2, 45.2, 92.0), (-0.006, 0.581, -0.394)),
        ("right", (-0.56, 45.84, -86.3), (-0.036, -0.566, -0.425)),
    ):
        angle, distance = result.transform("top", name).difference(
            rigcal.Transform.from_rpy(np.radians(rpy_deg), place)
        )
        assert np.degrees(angle) < 0.5
        assert distance < 0.06


def test_a_lidar_with_no_board_and_no_guess_is_named(tmp_path, cli):
    record(tmp_path, views=1)
    sensors = {name: {"type": "lidar", "data": "lidar"} for name in ("a", "b")}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"sensors": sensors}))
    outcome = cli("calibrate", tmp_path / "rig.yaml", "-o", tmp_path)
    assert outcome.exit_code == 3
    assert "b has no link" in outcome.output
    assert "guess" in outcome.output


def test_of_two_ways_to_place_a_lidar_the_surer_is_taken(tmp_path, monkeypatch):
    sigmas = {("a", "b"): 0.05, ("a", "c"): 0.001, ("c", "b"): 0.002, ("b", "c"): 0.002}

    def registered(reference, name, *_):
        joints = {name: Joint(reference, rigcal.Transform())}
        tree = FrameTree(reference, joints, sigmas[reference, name] ** 2 * np.eye(6))
        return SimpleNamespace(estimate=lambda *_: Estimate(tree))

    monkeypatch.setattr("rigcal.workflows.route.tree_growth.register_lidars", registered)
    record(tmp_path, views=1)
    lidar = {"type": "lidar", "data": str(tmp_path / "lidar")}
    guessed = lidar | {"guess": {"translation": [0, 0, 0]}}
    result = rigcal.calibrate({"sensors": {"a": lidar, "b": guessed, "c": guessed}})
    assert np.sqrt(result.covariance("a", "b")[0, 0]) == pytest.approx(np.hypot(0.001, 0.002))
