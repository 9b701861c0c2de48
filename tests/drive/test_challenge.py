"""A few of the trials of benchmarks/drive_trials.py, and the causes that a refusal must name."""

from dataclasses import replace

import numpy as np
import pytest

import rigcal
from benchmarks.drive_cases import stepped
from benchmarks.drive_cuts import Cut, trial

pytestmark = pytest.mark.slow
NUMBERED = Cut("drive-kitti-straight", "cam2", range(12), timed=False)


@pytest.mark.parametrize(("command", "fault"), [("calibrate", "none"), ("refine", "focal"), ("check", "shift")])
def test_twelve_numbered_frames_are_a_drive(data, command, fault):
    assert trial(data, NUMBERED, command, fault, np.random.default_rng(0)) == "right"


def test_repeats_of_one_place_are_one_place(data):
    cut = Cut("scenes-kitti", "camera", [3] * 6)
    assert [finding.code for finding in rigcal.check(cut.rig(data), cut.truth(data)).findings] == ["too_few_views"]


def test_a_left_handed_cloud_is_named(data):
    rig = replace(NUMBERED, timed=True).rig(data)
    lidar = rig["sensors"]["velodyne"]
    lidar["data"] = [replace(scan, points=scan.points * (1, -1, 1)) for scan in lidar["data"]]
    with pytest.raises(rigcal.UntrustworthyError, match="left-handed"):
        rigcal.calibrate(rig)


def test_sixteen_beams_pass_a_right_calibration_and_fail_a_degree_of_yaw(data):
    if not (data / "astyx-places").exists():
        pytest.skip("astyx-places is not among the recordings")
    cut = Cut("astyx-places", "cam", range(24))
    rig, truth = cut.rig(data), cut.truth(data)
    assert rigcal.check(rig, truth).trusted
    assert "moved" in [one.code for one in rigcal.check(rig, stepped(truth, {"cam": [0, 0, 1, 0, 0, 0]})).findings]
