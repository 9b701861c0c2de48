"""What the page shows of one camera."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.report.live_picture import live_picture
from rigcal.workflows.capture.camera_watch import CameraWatch
from rigcal.workflows.capture.guide import Guide
from rigcal.workflows.capture.lidar_watch import LidarWatch

_SCAN_POINTS_DRAWN = 30_000


@dataclass(frozen=True)
class CameraSight:
    """``outline`` is that of the board that was found, in the pixels of an image of this ``size``."""

    time: float
    size: tuple[int, int]
    jpeg: bytes
    outline: Floats | None


def camera_sight(name: str, watch: CameraWatch, lidars: Mapping[str, LidarWatch], guide: Guide) -> CameraSight:
    assert watch.image is not None
    camera = guide.cameras.get(name)
    on_board: list[Floats] = [np.zeros((0, 2))]
    scans: list[Floats] = [np.zeros((0, 3))]
    for lidar, other in lidars.items():
        if camera and other.centred and lidar in guide.poses:
            camera_from_lidar = guide.poses[name].inverse() @ guide.poses[lidar]
            # An odd stride stays out of step with the beams.
            stride = len(other.centred) // _SCAN_POINTS_DRAWN | 1
            scans.append(camera_from_lidar.apply(other.centred.points[::stride]))
            if other.found:
                on_board.append(camera.project(camera_from_lidar.apply(other.found.points)))
        elif other.found and watch.sighting:
            on_board.append(watch.sighting.pixels_of(other.places_on(watch.sighting)))
    outline = watch.sighting.outline if watch.sighting else None
    jpeg = live_picture(watch.image, camera, np.vstack(scans), np.vstack(on_board), outline)
    return CameraSight(watch.time, watch.size, jpeg, outline)
