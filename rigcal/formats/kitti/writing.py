"""Writing KITTI's raw and object files."""

from typing import Any

from rigcal.errors import InputError, warn
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.motion import inertial_frame
from rigcal.formats.exchange.names import Files, words
from rigcal.formats.kitti import CAM_TO_CAM, CAMERAS, IMU, IMU_TO_VELO, LIDAR, VELO_TO_CAM
from rigcal.formats.kitti.rectifying import rectify_row

LENSES = ("standard",)
# Some readers skip the first line unread, so it must be there. A fixed one keeps the output the same for one input.
_DATE = "calib_time: 01-Jan-1970 00:00:00\n"


def write(calibration: Calibration) -> Files:
    names, lidar, imu = _roles(calibration)
    rectified = rectify_row(calibration, names[0])
    _warn_of_roles(calibration, [*names, lidar, imu])
    first, first_rectification = names[0], rectified[names[0]].rectified_from_camera
    raw: dict[str, Any] = {"corner_dist": 0}
    for index, name in enumerate(names):
        camera, pose = calibration.cameras[name], calibration.transform(name, first)
        size, rectification, projection = rectified[name]
        entries = {"S": camera.image_size, "K": camera.matrix, "D": camera.distortion, "R": pose.rotation}
        entries |= {"T": pose.translation, "S_rect": size, "R_rect": rectification.rotation, "P_rect": projection}
        raw |= {f"{key}_0{index}": value for key, value in entries.items()}
    first_from_lidar, lidar_from_imu = calibration.transform(first, lidar), calibration.transform(lidar, imu)
    of_objects = {f"P{index}": raw[f"P_rect_0{index}"] for index in range(4)} | {
        "R0_rect": first_rectification.rotation,
        "Tr_velo_to_cam": first_from_lidar.matrix[:3],
        "Tr_imu_to_velo": lidar_from_imu.matrix[:3],
    }
    deltas = {"delta_f": (0, 0), "delta_c": (0, 0)}
    return {
        CAM_TO_CAM: _DATE + _lines(raw),
        VELO_TO_CAM: _DATE + _lines({"R": first_from_lidar.rotation, "T": first_from_lidar.translation} | deltas),
        IMU_TO_VELO: _DATE + _lines({"R": lidar_from_imu.rotation, "T": lidar_from_imu.translation}),
        "calib/000000.txt": _lines(of_objects),
    }


def _roles(calibration: Calibration) -> tuple[list[str], str, str]:
    """The frames that stand for KITTI's four cameras, its LiDAR and its IMU. Its readers need all of them."""
    cameras = list(calibration.cameras)
    if not 0 < len(cameras) <= len(CAMERAS):
        raise InputError(f"KITTI's files hold 1 to 4 cameras, not {len(cameras)}. Choose among them with --camera.")
    cameras = sorted(cameras) if set(cameras) == set(CAMERAS[: len(cameras)]) else cameras
    others = [frame for frame in calibration.tree.frames if frame not in cameras]
    plain = [frame for frame in others if frame not in calibration.motion_frames]
    lidar = LIDAR if LIDAR in others else next(iter([*calibration.lidars, *plain, *cameras]))
    return (4 * cameras)[:4], lidar, inertial_frame(calibration, "ins", "imu") or lidar


def _warn_of_roles(calibration: Calibration, roles: list[str]) -> None:
    pairs = zip((*CAMERAS, LIDAR, IMU), roles, strict=True)
    if changed := [f"{role} is '{frame}'" for role, frame in pairs if role != frame]:
        left_out = ", ".join(frame for frame in calibration.tree.frames if frame not in roles)
        warn(f"KITTI's frames are fixed, so {', '.join(changed)}." + (f" Left out: {left_out}." if left_out else ""))


def _lines(fields: dict[str, Any]) -> str:
    return "".join(f"{key}: {' '.join(words(values))}\n" for key, values in fields.items())
