"""Real INSs against their published transforms."""

import numpy as np
import pytest
import yaml

import rigcal
from benchmarks.navigation_cases import from_published, read_tum, trial

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def two_trajectories(data):
    found = rigcal.calibrate(data / "trajectories" / "rig.yaml")
    return found, *from_published(found, data / "trajectories", "ins")


def test_two_trajectories_give_the_lever_arm_and_say_what_they_do_not_show(two_trajectories):
    found, step, sigmas = two_trajectories
    assert np.degrees(np.linalg.norm(step[:2])) < 0.3
    assert np.linalg.norm(step[3:5]) < 0.1
    assert abs(step[5]) < 1.96 * sigmas[5]
    assert (np.abs(step) < 3 * sigmas).all()
    assert any(one.code == "unobserved" and "height" in one.message for one in found.verdict.findings)


def test_two_trajectories_give_the_rotation(two_trajectories):
    """A plain hand-eye fit is 0.25 deg off in yaw too, so most of this is in the trajectories themselves."""
    assert np.degrees(np.linalg.norm(two_trajectories[1][:3])) < 0.36


def test_the_median_rotation_of_fifty_simulated_inss(data):
    """The INS's own error, averaged over this drive, is 0.030 deg already."""
    route = read_tum(data / "trajectories" / "loops.tum")
    assert np.median([trial("ins", route, seed).degrees for seed in range(50)]) <= 0.04


@pytest.mark.parametrize("name", ["drive-kitti-bend", "drive-kitti-straight"])
def test_a_few_seconds_give_the_pitch_and_claim_no_more(name, data, tmp_path):
    oxts = str(data / name / "oxts")
    sensors = {
        "velodyne": {"type": "lidar", "data": str(data / name / "velodyne_points" / "data")},
        "ins": {"type": "navigation", "data": oxts, "frame": "imu"},
        "raw": {"type": "imu", "data": oxts},
    }
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump({"sensors": sensors}))
    found = rigcal.calibrate(tmp_path / "rig.yaml")
    step, sigmas = from_published(found, data / name, "imu")
    assert abs(np.degrees(step[1])) < 0.3
    assert (np.abs(step) < 1.96 * sigmas).all()
    between = found.transform("imu", "raw").rotation_vector
    assert (np.abs(between) < 3 * np.sqrt(np.diag(found.covariance("imu", "raw")))[:3]).all()
