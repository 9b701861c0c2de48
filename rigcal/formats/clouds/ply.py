"""Binary PLY."""

from rigcal.arrays import Bools, Image
from rigcal.formats.clouds.records import pack
from rigcal.models.scan import Scan

_TYPES = {"f4": "float", "f8": "double", "u1": "uchar", "u2": "ushort"}


def encode_ply(scan: Scan, rgb: Image, seen: Bools | None = None) -> bytes:
    records = pack(scan, dict(zip(("red", "green", "blue"), rgb.T, strict=True)), seen)
    properties = [f"property {_TYPES[records.dtype[name].str[1:]]} {name}" for name in records.dtype.names or ()]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(records)}", *properties, "end_header\n"]
    return "\n".join(header).encode() + records.tobytes()
