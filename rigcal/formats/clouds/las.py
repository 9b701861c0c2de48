"""LAS 1.4 and its compressed form, LAZ."""

import io
from datetime import date

import numpy as np

from rigcal.arrays import Bools, Image
from rigcal.files.times import LAS_TIME_ZERO, SECONDS_A_WEEK, gps_from_unix
from rigcal.models.scan import Scan

_FINEST_SCALE = 1e-4
# Point formats 6 to 10 must state their coordinate system as WKT. A sensor's frame, or a map's, is a local one.
_LOCAL_SYSTEM = (
    'LOCAL_CS["Local frame",LOCAL_DATUM["Local origin",32767],UNIT["metre",1],'
    'AXIS["X",OTHER],AXIS["Y",OTHER],AXIS["Z",OTHER]]'
)


def encode_las(scan: Scan, rgb: Image, seen: Bools | None = None, *, compressed: bool = False) -> bytes:
    """LAS's own intensity is whole, so the exact one is kept as ``raw_intensity``."""
    import laspy
    from laspy.header import GpsTimeType
    from laspy.vlrs.known import WktCoordinateSystemVlr

    header = laspy.LasHeader(version="1.4", point_format=7)
    # Today's date would make two runs differ.
    header.generating_software, header.creation_date = "rigcal", date(1970, 1, 1)
    header.global_encoding.wkt = True
    header.vlrs.append(WktCoordinateSystemVlr(_LOCAL_SYSTEM))
    # Times from a clock that was never set have no date, and neither have LAS's seconds of the week.
    is_dated = scan.time is not None and bool(((scan.time < 0) | (scan.time >= SECONDS_A_WEEK)).any())
    header.global_encoding.gps_time_type = GpsTimeType.STANDARD if is_dated else GpsTimeType.WEEK_TIME
    header.offsets = np.round(scan.points.mean(axis=0, dtype=float)) if len(scan) else np.zeros(3)
    header.scales = np.full(3, max(_FINEST_SCALE, np.abs(scan.points - header.offsets).max(initial=0) / 2e9))
    extras = {"ring": (scan.ring, "u2"), "raw_intensity": (scan.intensity, "f4"), "seen": (seen, "u1")}
    extras = {name: extra for name, extra in extras.items() if extra[0] is not None}
    header.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, (_, kind) in extras.items()])
    las = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(scan), header=header))
    las.x, las.y, las.z = scan.points.T.astype(float)
    las.red, las.green, las.blue = rgb.T.astype(np.uint16) * 257
    las.return_number = las.number_of_returns = np.ones(len(scan), np.uint8)
    for name, (values, _) in extras.items():
        las[name] = values
    if scan.intensity is not None:
        intensity = np.nan_to_num(scan.intensity)
        shares = intensity.max(initial=0) <= 1 and (intensity % 1).any()
        las.intensity = np.rint(intensity * (65535.0 if shares else 1.0)).clip(0, 65535).astype(np.uint16)
    if scan.time is not None:
        las.gps_time = gps_from_unix(scan.time) - LAS_TIME_ZERO if is_dated else scan.time
    content = io.BytesIO()
    las.write(content, do_compress=compressed)
    return content.getvalue()
