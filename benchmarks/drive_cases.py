"""Public drives with their published calibrations, and wrong starts for them."""

import shutil
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

import rigcal
from rigcal.geometry.transform import local_coordinates, retract

LYFT_OFFSETS = {"cam0": -0.0519, "cam4": -0.0851}


def published(data, name):
    return rigcal.load(data / name / "published.yaml")


def stepped(calibration, steps):
    """The calibration with each named frame moved by its six numbers: degrees, then metres."""
    joints = dict(calibration.tree.joints)
    for name, step in steps.items():
        pose = retract(joints[name].parent_from_child, np.concatenate([np.radians(step[:3]), step[3:]]))
        joints[name] = rigcal.Joint(joints[name].parent, pose)
    return replace(calibration, tree=rigcal.FrameTree(calibration.tree.root, joints))


def random_step(rng, degrees=0.0, metres=0.0):
    axes = rng.normal(size=(2, 3))
    return (axes / np.linalg.norm(axes, axis=1, keepdims=True) * [[degrees], [metres]]).ravel()


def knocked(calibration, rng, degrees=0.0, metres=0.0):
    """Each camera off by this much, in a random direction of its own."""
    return stepped(calibration, {name: random_step(rng, degrees, metres) for name in calibration.cameras})


def error(found, truth, sensor):
    """Degrees and metres, against the truth's root."""
    root = truth.tree.root
    angle, distance = found.transform(root, sensor).difference(truth.transform(root, sensor))
    return float(np.degrees(angle)), distance


def sigmas_off(found, truth, sensor):
    """The error of each of the pose's six numbers, in its stated standard deviations."""
    root = truth.tree.root
    step = local_coordinates(truth.transform(root, sensor), found.transform(root, sensor))
    return np.abs(step) / np.sqrt(np.diag(found.covariance(root, sensor)))


@contextmanager
def with_other_images(data, name):
    """A rig.yaml with one KITTI drive's scans and stamps, and the other's images."""
    (other,) = {"drive-kitti-straight", "drive-kitti-bend"} - {name}
    content = yaml.safe_load((data / name / "rig.yaml").read_text())
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "data").mkdir()
        shutil.copy(data / name / "image_02" / "timestamps.txt", folder)
        images = (sorted((data / drive / "image_02" / "data").iterdir()) for drive in (name, other))
        for own, foreign in zip(*images, strict=False):
            shutil.copy(foreign, folder / "data" / own.name)
        lidar = {"type": "lidar", "data": str(data / name / "velodyne_points" / "data")}
        sensors = {"velodyne": lidar, "cam2": content["sensors"]["cam2"] | {"data": "data"}}
        (folder / "rig.yaml").write_text(yaml.safe_dump({"sensors": sensors}))
        yield folder / "rig.yaml"
