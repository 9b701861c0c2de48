import numpy as np
import pytest

from benchmarks.lidar_scenes import mounted_lidar
from benchmarks.scan_cases import GREY
from rigcal.config.rig import BaseLinkSpec
from rigcal.geometry.transform import Transform
from rigcal.registration.lidar.ground import find_ground, fit_base
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Box, placed


def failures(findings):
    return [finding.code for finding in findings if finding.severity == "failure"]


def in_box(size, pose, beams=32):
    room = Scene([Box(placed(0, 0, size[2] / 2), GREY, size)])
    return [spinning_lidar(beams, steps=600).scan(room, pose, np.random.default_rng(0)).points]


@pytest.mark.parametrize(("seed", "roll", "pitch"), [(0, 0.02, -0.03), (1, 0.1, 0.8), (0, np.pi, 0.1), (2, 1.57, 0)])
def test_base_link_at_any_mounting(seed, roll, pitch):
    clouds, truth = mounted_lidar(seed, roll, pitch)
    fit = fit_base(
        "lidar", clouds, BaseLinkSpec(x=0.5, y=0.2, yaw_deg=np.degrees(truth.rpy[2]), height_above_ground=0.3)
    )
    angle, distance = fit.base_from_lidar.difference(placed(0, 0, -0.3) @ truth)
    assert failures(fit.findings) == []
    assert angle < np.radians(0.05)
    assert distance < 0.005
    assert np.linalg.eigvalsh(fit.covariance).min() > 0


def test_a_bare_room_needs_a_hint_to_tell_floor_from_ceiling():
    clouds = in_box((20, 20, 3), Transform.from_rpy((np.pi / 2, 0, 0), (0, 0, 1.4)))
    assert failures(find_ground("lidar", clouds)[1])
    ground, findings = find_ground("lidar", clouds, up=np.array([0.4, 1, 0.3]))
    assert findings == []
    assert [*ground.up, ground.height] == pytest.approx([0, 1, 0, 1.4], abs=0.003)


def test_a_wall_is_not_taken_for_a_floor_that_no_beam_reaches():
    assert failures(find_ground("lidar", in_box((5, 6, 4), placed(0.5, 0, 1.9), beams=16))[1]) == ["no_ground"]


@pytest.mark.parametrize("clouds", [[], [np.zeros((0, 3))], [np.full((50, 3), np.nan)]])
def test_no_points_give_no_base(clouds):
    fit = fit_base("lidar", clouds, BaseLinkSpec())
    assert fit.base_from_lidar is None
    assert failures(fit.findings) == ["no_ground"]
