"""LiDARs whose raw packets rigcal does not decode: how to know them, and how to convert them."""

import re
from typing import NamedTuple


class Maker(NamedTuple):
    """``types`` matches the ROS types of its packets."""

    name: str
    types: str
    cure: str

    def __str__(self) -> str:
        return f"{self.name}'s raw packets, which rigcal does not decode. {self.cure}"


_OUSTER = Maker(
    "Ouster",
    r"ouster\w*/.*Packet.*",
    "Replay them through ouster-ros and record its PointCloud2 topic, or save a cloud file a scan with ouster-cli.",
)
_HESAI = Maker(
    "Hesai",
    r"(hesai|pandar)\w*/.*(Packet|Scan|UdpFrame)",
    "Replay them through Hesai's ROS driver or Nebula and record the PointCloud2 topic, or export from PandarView.",
)
_ROBOSENSE = Maker(
    "RoboSense",
    r"(rslidar|robosense)\w*/.*(Packet|Scan)",
    "Replay them through rslidar_sdk and record its PointCloud2 topic, or export cloud files from RSView.",
)
_NEBULA = Maker("Nebula", r"nebula_msgs/NebulaPackets?", "Replay them through Nebula and record its PointCloud2 topic.")

_ROBOSENSE_STARTS = (b"\x55\xaa\x05\x0a", b"\x55\xaa\x05\x5a", b"\x55\xaa\x5a\xa5")
_HESAI_START = b"\xee\xff"
# The Pandar40 has no such header, and begins as a Velodyne does.
_PANDAR_40_START = b"\xff\xee"
_PANDAR_40_SIZES = (1256, 1260, 1262, 1266)
# Sixteen columns of 16 to 128 beams, at the bytes a beam of each profile, and 256 bytes of headers.
_OUSTER_SIZES = frozenset(256 + 16 * beams * size for beams in (16, 32, 64, 128) for size in (4, 8, 12, 16, 20))
_OUSTER_PORT = 7502
_SMALLEST_PACKET = 500


def maker_of_type(kind: str) -> Maker | None:
    return next((maker for maker in (_OUSTER, _HESAI, _ROBOSENSE, _NEBULA) if re.fullmatch(maker.types, kind)), None)


def maker_of_packet(start: bytes, size: int, port: int) -> Maker | None:
    """``size`` is the whole datagram's, of which ``start`` may be the first fragment."""
    if size < _SMALLEST_PACKET:
        return None
    if port == _OUSTER_PORT or size in _OUSTER_SIZES:
        return _OUSTER
    if start.startswith(_ROBOSENSE_STARTS):
        return _ROBOSENSE
    if start.startswith(_HESAI_START) or (start.startswith(_PANDAR_40_START) and size in _PANDAR_40_SIZES):
        return _HESAI
    return None
