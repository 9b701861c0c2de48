"""Binary PCD, with colour packed as PCL does it."""

import numpy as np

from rigcal.arrays import Bools, Image
from rigcal.formats.clouds.records import pack
from rigcal.models.scan import Scan


def encode_pcd(scan: Scan, rgb: Image | None = None, seen: Bools | None = None) -> bytes:
    colours = {}
    if rgb is not None:
        colours["rgb"] = (rgb.astype("<u4") @ np.array([1 << 16, 1 << 8, 1], "<u4")).view("<f4")
    records = pack(scan, colours, seen)
    names = records.dtype.names or ()
    header = [
        "VERSION 0.7",
        "FIELDS " + " ".join(names),
        "SIZE " + " ".join(str(records.dtype[name].itemsize) for name in names),
        "TYPE " + " ".join(records.dtype[name].kind.upper() for name in names),
        "COUNT" + " 1" * len(names),
        f"WIDTH {len(records)}",
        "HEIGHT 1",
        "VIEWPOINT 0 0 0 1 0 0 0",
        f"POINTS {len(records)}",
        "DATA binary\n",
    ]
    return "\n".join(header).encode() + records.tobytes()
