"""Results against the simulator's truth."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import rms
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.models import make_camera
from rigcal.simulation.rigs import SimulatedRig

_RANGES = (3, 10, 50)


@dataclass(frozen=True)
class TruthError:
    """How far a camera's calibration against a LiDAR is off: its pose in radians and metres, and the RMS in pixels.

    Behind glass a camera's own axes are partly a matter of choice, so there the pixels are what counts.
    """

    angle: float
    distance: float
    pixels: float


def truth_error(rig: SimulatedRig, calibration: Calibration, camera: str, lidar: str) -> TruthError:
    """The pixels are those of points at 3, 10 and 50 m, over all of the image but its outermost twentieth."""
    size = np.array(rig.cameras[camera].lens.image_size)
    pixels = 0.05 * size + 0.9 * pixel_grid(rig.cameras[camera].lens.image_size, 16).reshape(-1, 2)
    origins, directions = rig.cameras[camera].rays(pixels)
    found_from_true = calibration.transform(camera, lidar) @ rig.transform(lidar, camera)
    found = [calibration.camera(camera).project(found_from_true.apply(origins + r * directions)) for r in _RANGES]
    angle, distance = calibration.transform(lidar, camera).difference(rig.transform(lidar, camera))
    return TruthError(angle, distance, rms(np.linalg.norm(np.array(found) - pixels, axis=-1)))


def true_calibration(rig: SimulatedRig) -> Calibration:
    """The truth as a calibration, less any glass, which no model holds exactly."""
    root, *others = rig.mounts
    return Calibration(
        FrameTree(root, {name: Joint(root, rig.transform(root, name)) for name in others}),
        {name: make_camera(image_size=c.lens.image_size, **c.lens.intrinsics) for name, c in rig.cameras.items()},
        {name: Lidar(lidar.range_offset) for name, lidar in rig.lidars.items()},
    )
