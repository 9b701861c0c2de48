"""A coloured cloud in whichever format was asked for."""

from typing import Literal

from rigcal.arrays import Bools, Image
from rigcal.formats.clouds.las import encode_las
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.formats.clouds.ply import encode_ply
from rigcal.models.scan import Scan

CloudFormat = Literal["ply", "pcd", "las", "laz"]


def encode_cloud(scan: Scan, rgb: Image, suffix: CloudFormat, seen: Bools | None = None) -> bytes:
    """``seen``, if given, becomes a field of ones and zeros."""
    if suffix in ("las", "laz"):
        return encode_las(scan, rgb, seen, compressed=suffix == "laz")
    return (encode_ply if suffix == "ply" else encode_pcd)(scan, rgb, seen)
