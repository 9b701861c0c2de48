"""LAS, and KITTI's and nuScenes' .bin."""

import io
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.limits import MAX_CLOUD_POINTS, require_within
from rigcal.files.text import read_bytes
from rigcal.files.times import GPS_EPOCH, LAS_TIME_ZERO, utc_from
from rigcal.sensors.lidars.fields import USUAL_COLUMNS, Fields

_LAS_CHUNK_POINTS = 1_000_000


def read_las(path: Path) -> Fields:
    import laspy

    content = read_bytes(path)
    _check_las_header(content, path)
    try:
        with laspy.open(io.BytesIO(content), read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs) as reader:
            header = reader.header
            require_within(path, "points", header.point_count, MAX_CLOUD_POINTS, "Save one scan a file.")
            stored = (len(content) - header.offset_to_point_data) // header.point_format.size
            if not header.are_points_compressed and stored < header.point_count:
                raise ValueError("it is cut off")
            names = ["x", "y", "z", "intensity", *header.point_format.extra_dimension_names]
            names += {"gps_time", "red", "green", "blue"} & set(header.point_format.dimension_names)
            chunks = [[np.array(chunk[name]) for name in names] for chunk in reader.chunk_iterator(_LAS_CHUNK_POINTS)]
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the LAZ decoder is not an Exception
        raise _unreadable(path, "LAS", error) from None
    fields = {name: np.concatenate([chunk[at] for chunk in chunks] or [np.empty(0)]) for at, name in enumerate(names)}
    if "gps_time" in fields and header.global_encoding.gps_time_type and fields["gps_time"].any():
        fields["gps_time"] = utc_from(GPS_EPOCH + LAS_TIME_ZERO + fields["gps_time"], "gps")
    return fields


def _check_las_header(content: bytes, path: Path) -> None:
    points_start, records = (int.from_bytes(content[at : at + 4], "little") for at in (96, 100))
    if not content.startswith(b"LASF") or points_start > len(content) or 54 * records > points_start:
        raise _unreadable(path, "LAS", "its header is damaged")


def read_bin(path: Path, columns: tuple[str, ...] | None) -> Fields:
    """Rows of float32: KITTI's x y z intensity, or nuScenes' with the ring as a fifth."""
    content = read_bytes(path)
    values = np.frombuffer(content, "<f4", len(content) // 4)
    columns = columns or USUAL_COLUMNS[: 5 if _has_five_columns(values, path) else 4]
    if len(content) % (4 * len(columns)):
        raise _unreadable(path, ".bin", f"its size does not fit rows of float32 {' '.join(columns)}")
    return dict(zip(columns, values.reshape(-1, len(columns)).T, strict=True))


def _has_five_columns(values: Floats, path: Path) -> bool:
    if path.name.lower().endswith(".pcd.bin"):
        return True
    last = values[4::5]
    with np.errstate(invalid="ignore"):
        return len(values) % 5 == 0 and bool(((last >= 0) & (last < 256) & (last == np.round(last))).all())


def _unreadable(path: Path, kind: str, cause: object) -> InputError:
    return InputError(f"{path}: not a readable {kind} file: {cause}. Copy or export it again.")
