"""Reading KITTI's files."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.linalg import rq

from rigcal.arrays import Floats
from rigcal.errors import InputError, warn
from rigcal.formats.exchange.cameras import Size, assumed_size, camera_from_matrix, size_of_first
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.source import ImportedFile, find, need, numbers, numbers_at
from rigcal.formats.kitti import CAM_TO_CAM, CAMERAS, IMU, IMU_TO_VELO, LIDAR, VELO_TO_CAM
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar

Fields = dict[str, str]
# Each of KITTI's recording days has its own rectified focal length and image size.
_SIZES = {721.54: (1242, 375), 707.05: (1224, 370), 718.34: (1238, 374), 707.09: (1226, 370), 718.86: (1241, 376)}
_ROW = re.compile(r"[ \t]*(?:([A-Za-z]\w*)(?:[ \t]*:|[ \t]))?[ \t]*([-+]?\.?\d[-+\d.,eE \t]*)")


def read(source: ImportedFile) -> Fragment | None:
    fields = _fields(source)
    # In YAML, p1 may be a distortion coefficient, and P1 a matrix in brackets.
    if any(re.match(r"[-+\d.,eE]+\s+[-+\d]", find(fields, f"P{index}") or "") for index in range(4)):
        return _read_projections(source, fields)
    return _read_raw(source) if _raw_kind(source) else None


def _fields(source: ImportedFile) -> Fields:
    lines = [line for line in source.text.splitlines() if line.strip()]
    rows = [row for line in lines if (row := _ROW.fullmatch(line))]
    # Some copies of the odometry files have lost their labels.
    if len(rows) == len(lines) in (2, 4, 5) and not any(row[1] or len(row[2].split()) != 12 for row in rows):
        return dict(zip(("P0", "P1", "P2", "P3", "Tr"), (row[2] for row in rows), strict=False))
    # A line that is damaged must be an error later, and not a key that is missing.
    labelled = dict(re.findall(r"(?m)^(\w+):[ \t]*(\S.*)", source.text)) if len(rows) > len(lines) / 2 else {}
    return labelled | {row[1]: row[2] for row in rows if row[1]}


def _read_projections(source: ImportedFile, fields: Fields) -> Fragment:
    """An object or an odometry file: rectified cameras only."""
    projections = {
        name: numbers_at(fields, f"P{index}", 12) for index, name in enumerate(CAMERAS) if find(fields, f"P{index}")
    }
    sizes = {name: _image_size(source, name, projection) for name, projection in projections.items()}
    fragment, rectified_from_first = _rectified_cameras(source, projections, sizes)
    if velodyne := find(fields, "Tr_velo_to_cam", "Tr_velo_cam", "Tr"):
        # Odometry's Tr leads to the rectified camera at once.
        rotation = np.eye(3) if find(fields, "Tr") else numbers(need(fields, "R0_rect", "R_rect"), "R0_rect", 9)
        rectified_from_lidar = Transform.from_parts(rotation.reshape(3, 3)) @ _matrix(velodyne, "Tr_velo_to_cam")
        _add_lidar(fragment, rectified_from_lidar.inverse() @ rectified_from_first)
    if imu := find(fields, "Tr_imu_to_velo", "Tr_imu_velo"):
        _add_ins(fragment, _matrix(imu, "Tr_imu_to_velo"))
    return fragment


def _rectified_cameras(
    source: ImportedFile, projections: dict[str, Floats], sizes: Mapping[str, Size | None]
) -> tuple[Fragment, Transform]:
    """The cameras, hung from the first one, and that one's pose in the frame that the projections start from."""
    fragment, poses = Fragment(), {}
    for name, projection in projections.items():
        matrix, camera_from_rectified = _split(projection.reshape(3, 4))
        fragment.cameras[name] = camera_from_matrix(source, matrix, sizes[name])
        poses[name] = camera_from_rectified.inverse()
    first, *others = poses
    fragment.links.extend(Link(first, name, poses[first].inverse() @ poses[name], reversible=True) for name in others)
    return fragment, poses[first]


def _split(projection: Floats) -> tuple[Floats, Transform]:
    """P = K [R | t]. In KITTI's own files R is the identity, but not in data sets that borrow the format."""
    if not np.linalg.det(projection[:, :3]) > 1e-6:
        raise InputError("a P matrix is no camera's projection. Check that this is a calibration file.")
    matrix, rotation = rq(projection[:, :3])
    signs = np.sign(np.diag(matrix))
    matrix, rotation = matrix * signs, signs[:, None] * rotation
    return matrix / matrix[2, 2], Transform.from_parts(rotation, np.linalg.solve(matrix, projection[:, 3]))


def _add_lidar(fragment: Fragment, lidar_from_first: Transform) -> None:
    fragment.links.insert(0, Link(LIDAR, next(iter(fragment.cameras), CAMERAS[0]), lidar_from_first, reversible=True))
    fragment.lidars[LIDAR] = Lidar()


def _add_ins(fragment: Fragment, lidar_from_imu: Transform) -> None:
    fragment.links.append(Link(LIDAR, IMU, lidar_from_imu, reversible=True))
    fragment.motion_frames[IMU] = "ins"


def _matrix(text: str, what: str) -> Transform:
    return Transform(numbers(text, what, 12, 16).reshape(-1, 4))


def _pose(fields: Fields, suffix: str = "") -> Transform:
    return Transform.from_parts(numbers_at(fields, f"R{suffix}", 9).reshape(3, 3), numbers_at(fields, f"T{suffix}", 3))


def _image_size(source: ImportedFile, camera: str, projection: Floats) -> Size | None:
    size = source.image_size or size_of_first(_images_near(source.path.absolute(), camera[-1]))
    known = _SIZES.get(round(float(projection[0]), 2))
    return assumed_size(source, known, "KITTI's for this focal length") if known and not size else size


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in (".png", ".jpg", ".jpeg") and not path.name.startswith(".")


def _images_near(path: Path, digit: str) -> Iterator[Path]:
    """This camera's images first. The object benchmark keeps frames of several sizes in one folder."""
    for folder in (f"image_{digit}", f"image_0{digit}", "image_*"):
        of_frame = path.parent.parent.glob(f"{folder}/{path.stem}.*") if path.stem.isdigit() else ()
        yield from filter(_is_image, chain(of_frame, path.parent.glob(f"{folder}/*")))


def _raw_kind(source: ImportedFile) -> str | None:
    """The name that KITTI gives to a raw file with this content."""
    fields = _fields(source)
    if find(fields, "K_00", "P_rect_00"):
        return CAM_TO_CAM
    name = source.path.name.lower()
    if not (find(fields, "R") and (find(fields, "calib_time") or re.search(r"_to_.*\.txt$", name))):
        return None
    return IMU_TO_VELO if "imu" in name or not ("cam" in name or find(fields, "delta_f")) else VELO_TO_CAM


def _raw_files(source: ImportedFile) -> dict[str, Fields]:
    """The three raw files belong together, so any one of them brings in the others."""
    beside = [source.path.with_name(name) for name in (CAM_TO_CAM, VELO_TO_CAM, IMU_TO_VELO)]
    given = [path for path in source.companions if path.suffix.lower() == ".txt"]
    others = [source.other(path) for path in (*beside, *given) if path.is_file()]
    return {kind: _fields(other) for other in (*others, source) if (kind := _raw_kind(other))}


def _read_raw(source: ImportedFile) -> Fragment:
    files = _raw_files(source)
    fields, fragment, first_from_raw = files.get(CAM_TO_CAM, {}), Fragment(), Transform()
    suffixes = {name: f"_0{name[-1]}" for name in CAMERAS if find(fields, f"K_0{name[-1]}", f"P_rect_0{name[-1]}")}
    if fields and _wants_rectified(source, fields):
        projections = {name: numbers_at(fields, f"P_rect{suffix}", 12) for name, suffix in suffixes.items()}
        sizes = {name: _size(fields, f"S_rect{suffix}") for name, suffix in suffixes.items()}
        fragment, rectified_from_first = _rectified_cameras(source, projections, sizes)
        rotation = Transform.from_parts(numbers_at(fields, "R_rect_00", 9).reshape(3, 3))
        first_from_raw = rectified_from_first.inverse() @ rotation
    elif fields:
        first_from_raw = _pose(fields, "_00")
        for name, suffix in suffixes.items():
            matrix, distortion = numbers_at(fields, f"K{suffix}", 9), numbers_at(fields, f"D{suffix}", 5)
            fragment.cameras[name] = camera_from_matrix(
                source, matrix, _size(fields, f"S{suffix}"), "standard", distortion
            )
            if name != CAMERAS[0]:
                fragment.links.append(Link(CAMERAS[0], name, first_from_raw @ _pose(fields, suffix).inverse(), True))
    if VELO_TO_CAM in files:
        _add_lidar(fragment, (first_from_raw @ _pose(files[VELO_TO_CAM])).inverse())
    if IMU_TO_VELO in files:
        _add_ins(fragment, _pose(files[IMU_TO_VELO]))
    return fragment


def _size(fields: Fields, key: str) -> Size:
    width, height = numbers_at(fields, key, 2)
    return round(width), round(height)


def _wants_rectified(source: ImportedFile, fields: Fields) -> bool:
    """The raw files describe the cameras both before and after rectification; the images tell which is meant."""
    if source.rectified is not None or not (find(fields, "K_00") and find(fields, "S_rect_00")):
        return not find(fields, "K_00") if source.rectified is None else source.rectified
    folder = source.path.parent
    images = (image for drive in ("", "*/") for image in folder.glob(f"{drive}image_0?/data/*") if _is_image(image))
    size, sizes = source.image_size or size_of_first(images), [_size(fields, key) for key in ("S_00", "S_rect_00")]
    if size in sizes and sizes[0] != sizes[1]:
        return size == sizes[1]
    warn(f"{folder}: KITTI's cameras are imported unrectified. For the images of a `sync` drive, add --rectified.")
    return False
