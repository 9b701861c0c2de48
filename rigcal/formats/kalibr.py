"""Kalibr's camchain, and OpenVINS's variant. T_cn_cnm1 is this camera from the one before it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rigcal.errors import InputError, warn
from rigcal.files.yaml_files import dump_inline
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.frames import require_distinct
from rigcal.formats.exchange.motion import inertial_frame
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.formats.exchange.pairs import are_stereo
from rigcal.formats.exchange.source import ImportedFile, find, name_from, need, numbers, numbers_at
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import make_camera

LENSES = ("radtan", "fisheye")
IMU = "imu"
# OpenVINS reads with cv::FileStorage, which needs a directive. Kalibr reads with PyYAML, which refuses OpenCV's own.
_HEADER = "%YAML 1.1\n---\n"


def read(source: ImportedFile) -> Fragment | None:
    entries: list[Any] = []
    while isinstance(entry := find(source.content, f"cam{len(entries)}"), dict):
        entries.append(entry)
    if not entries:
        return None
    fragment, names = Fragment(), [_name(source, entry, index) for index, entry in enumerate(entries)]
    require_distinct(names)
    imu = name_from(find(entries[0], "imu_frame_id") or IMU)
    for index, (name, entry) in enumerate(zip(names, entries, strict=True)):
        fragment.cameras[name] = _camera(entry, f"cam{index}")
        # Between cameras the chain is the more exact, and T_cam_imu can differ from it by a millimetre.
        if index and find(entry, "T_cn_cnm1") is not None:
            fragment.links.append(Link(names[index - 1], name, _pose(entry, "T_cn_cnm1").inverse(), reversible=True))
        elif find(entry, "T_cam_imu") is not None:
            fragment.links.append(Link(imu, name, _pose(entry, "T_cam_imu").inverse(), reversible=True))
        elif find(entry, "T_imu_cam") is not None:
            fragment.links.append(Link(imu, name, _pose(entry, "T_imu_cam"), reversible=True))
        if (time_offset := find(entry, "timeshift_cam_imu")) is not None:
            fragment.time_offsets[name] = float(numbers(time_offset, "timeshift_cam_imu", 1)[0])
    if imu not in fragment.frames or imu in names:
        return fragment
    return replace(fragment, motion_frames={imu: "imu"}, clock=imu if fragment.time_offsets else None)


def _name(source: ImportedFile, entry: Any, index: int) -> str:
    # Every file counts from cam0, so among several the number in the topic is the one that tells cameras apart.
    in_topic = re.search(r"\bcam\d+\b", str(find(entry, "rostopic"))) if source.companions else None
    return name_from(find(entry, "frame_id") or (in_topic[0] if in_topic else f"cam{index}"))


def _pose(entry: Any, key: str) -> Transform:
    return Transform(numbers_at(entry, key, 16, 12).reshape(-1, 4))


def _camera(entry: Any, key: str) -> Camera:
    projection, distortion = (str(need(entry, part)).lower() for part in ("camera_model", "distortion_model"))
    if projection != "pinhole" or distortion not in ("radtan", "plumb_bob", "equidistant", "equi", "none"):
        raise InputError(
            f"{key}: rigcal lacks Kalibr's '{projection}-{distortion}' model. Use pinhole-radtan or pinhole-equi, "
            "or let `rigcal calibrate` fit this camera."
        )
    coefficients = () if distortion == "none" else numbers_at(entry, "distortion_coeffs", 4, 5)
    fx, fy, cx, cy = numbers_at(entry, "intrinsics", 4)
    return make_camera(distortion, numbers_at(entry, "resolution", 2), fx, fy, cx, cy, coefficients)


def write(calibration: Calibration) -> Files:
    names, offsets = list(calibration.cameras), calibration.time_offsets
    if not names:
        raise InputError("A camchain is a list of cameras, and this calibration has none. Choose another format.")
    others = [frame for frame in calibration.tree.frames if frame not in names]
    imu = inertial_frame(calibration, "imu", "ins")
    if left_out := [frame for frame in others if frame != imu]:
        cure = "" if imu else f" To write one as T_cam_imu, use --rename FRAME={IMU}."
        warn(f"A camchain holds only cameras and an IMU. Left out: {', '.join(left_out)}.{cure}")
    chain, topics = {}, identifiers(names)
    for index, (name, camera) in enumerate(calibration.cameras.items()):
        entry: dict[str, Any] = {
            "camera_model": "pinhole",
            "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
            "distortion_model": "equidistant" if camera.model == "fisheye" else "radtan",
            "distortion_coeffs": camera.distortion[:4],
            "resolution": camera.image_size,
            "rostopic": f"/{topics[name]}/image_raw",
            "frame_id": name,
            "cam_overlaps": [place for place, other in enumerate(names) if are_stereo(calibration, name, other)],
        }
        if index:
            entry["T_cn_cnm1"] = calibration.transform(name, names[index - 1]).matrix
        if imu:
            entry["T_cam_imu"] = calibration.transform(name, imu).matrix
            # Kalibr's t_imu = t_cam + timeshift, and each stamp plus its offset is the same instant.
            entry |= {"timeshift_cam_imu": offsets.get(name, 0.0) - offsets.get(imu, 0.0), "imu_frame_id": imu}
        chain[f"cam{index}"] = entry
    return {"camchain.yaml": _HEADER + "".join(_lines(chain))}


def _lines(chain: dict[str, dict[str, Any]]) -> Iterator[str]:
    """OpenCV's parser needs a matrix's rows indented, and each value on one line."""
    for camera, entry in chain.items():
        yield f"{camera}:\n"
        for key, value in entry.items():
            if np.ndim(value) == 2:
                yield f"  {key}:\n"
                yield from (f"    - {dump_inline(row)}\n" for row in value)
            else:
                yield f"  {key}: {dump_inline(value)}\n"
