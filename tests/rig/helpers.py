import json
from dataclasses import replace

import numpy as np
import yaml

from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import retract
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.rigs import camera_and_lidar

SWAPPED = {"003": "007", "007": "003"}


def record(folder, rig=None, views=18, seed=0, rename=None, images=False, **options):
    """The true rig, and the path of its rig.yaml."""
    rig = rig or camera_and_lidar(seed)
    return rig, write_capture(simulate(rig, views, seed=seed, **options), folder, rename=rename, images=images)


def error(result, rig, a="camera", b="lidar"):
    """Degrees and millimetres."""
    angle, distance = result.transform(a, b).difference(rig.transform(a, b))
    return np.degrees(angle), 1e3 * distance


def assert_accurate(result, rig, a="camera", b="lidar", degrees=0.1, millimetres=5):
    angle, distance = error(result, rig, a, b)
    assert angle < degrees
    assert distance < millimetres


def edited(path, change, name="edited.yaml"):
    """A copy of a YAML file beside it, after ``change`` has had its content."""
    content = yaml.safe_load(path.read_text())
    change(content)
    path.with_name(name).write_text(yaml.safe_dump(content, sort_keys=False))
    return path.with_name(name)


def report(folder):
    return json.loads((folder / "report.json").read_text())


def codes(folder, severity):
    return {one["code"] for one in report(folder)["verdict"]["findings"] if one["severity"] == severity}


def knocked(calibration, step, camera="camera"):
    pose = retract(calibration.transform("lidar", camera), np.array(step))
    return replace(calibration, tree=FrameTree("lidar", {camera: Joint("lidar", pose)}))
