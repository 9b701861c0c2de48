"""Calibrations to export, and ways to compare what comes back."""

import warnings
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.errors import RigcalWarning
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.models import make_camera
from rigcal.workflows.exporting import export
from rigcal.workflows.importing import import_calibration

SIZE = (1280, 800)
LEFT = make_camera("standard", SIZE, 900, 905, 650, 390, [-0.2, 0.06, 1e-3, -2e-3])
RIGHT = make_camera("standard", SIZE, 910, 912, 630, 410, [-0.21, 0.07, -1e-3, 1e-3])
# In the LiDAR's frame, ahead of the car.
POINTS = np.random.default_rng(0).uniform((6, -2, -1.5), (30, 2, 1), (50, 3))


def car(left=LEFT, right=RIGHT):
    def mount(y, rpy):
        return Joint("lidar", Transform.from_rpy(rpy, (0.5, y, -0.3)) @ BODY_FROM_OPTICAL)

    joints = {"right": mount(-0.2, (0.01, 0.02, 0.015)), "left": mount(0.2, (-0.02, 0.01, -0.01))}
    joints["imu"] = Joint("lidar", Transform.from_rpy((3.1, 0.02, 0.5), (-1, 0.1, -0.9)))
    return Calibration(FrameTree("lidar", joints), {"left": left, "right": right}, {"lidar": Lidar()}, {"left": 0.004})


def random_rig(seed, distortion=4):
    """Any tree, with any frames as cameras. Half the joints are at or next to gimbal lock."""
    rng = np.random.default_rng(seed)
    frames, joints = [f"f{index}" for index in range(rng.integers(2, 7))], {}
    for index, frame in enumerate(frames[1:], 1):
        rpy = Rotation.random(random_state=rng).as_euler("xyz")
        if rng.random() < 0.5:
            rpy[1] = rng.choice((-1, 1)) * (np.pi / 2 - rng.choice((0, 1e-12, 1e-9, 1e-7, 1e-4)))
        joints[frame] = Joint(frames[rng.integers(index)], Transform.from_rpy(rpy, rng.normal(0, 2, 3)))
    cameras = {
        frames[index]: make_camera("standard", SIZE, *rng.uniform((800, 800, 600, 380), (900, 900, 680, 420)), terms)
        for index in rng.permutation(len(frames))[: rng.integers(1, 5)]
        for terms in [rng.normal(0, 0.005, distortion)]
    }
    return Calibration(FrameTree(frames[0], joints), cameras)


def random_row(seed):
    """One to four cameras in a row, some alike and some not, and each turned by a few degrees."""
    rng = np.random.default_rng(seed)
    joints, cameras = {}, {}
    for index, y in enumerate(rng.permutation([-0.5, -0.1, 0.2, 0.6])[: seed % 4 + 1]):
        pose = Transform.from_rpy(rng.uniform(-0.08, 0.08, 3), np.add((0.5, 0, -0.3), y * np.array([0.05, 1, 0.02])))
        joints[f"c{index}"] = Joint("lidar", pose @ BODY_FROM_OPTICAL)
        focal = rng.choice((900, 910, 1500))
        cameras[f"c{index}"] = make_camera("standard", SIZE, focal, focal + 3, 650, 390, rng.normal(0, 0.005, 5))
    return Calibration(FrameTree("lidar", joints), cameras, {"lidar": Lidar()})


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RigcalWarning)
        return function(*args, **options)


def exported(rig, folder, to, **options):
    return quietly(export, rig, folder, to=to, **options)


def imported(paths, **options):
    return quietly(import_calibration, paths, **options)


def pixels(rig, camera, lidar="lidar", points=POINTS):
    return rig.camera(camera).project(rig.transform(camera, lidar).apply(points))


def assert_same_geometry(rig, other, frames, names=None):
    names = names or {}
    for a, b in combinations(frames, 2):
        got = other.transform(names.get(a, a), names.get(b, b)).matrix
        np.testing.assert_allclose(got, rig.transform(a, b).matrix, rtol=0, atol=1e-9)


def assert_same_camera(camera, other):
    assert (camera.model, camera.image_size) == (other.model, other.image_size)
    np.testing.assert_allclose(other.parameters, camera.parameters, rtol=0, atol=1e-9)
