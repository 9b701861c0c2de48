"""Livox's messages are read; other makers' packets are named."""

import re
import struct

import numpy as np
import pytest
from rosbags.typesys import get_types_from_msg

from rigcal.errors import InputError
from rigcal.sensors.bags.message_types import type_store
from rigcal.sensors.velodyne.pcap import FILE_HEADER, datagram_record
from rigcal.simulation.recording_bags import image_message, stamped, write_bag
from rigcal.workflows.init import init
from rigcal.workflows.read_scans import read_scans
from tests.sources.bag_messages import START, write_with_foreign_topic
from tests.sources.helpers import capture, survive_damage

LIVOX = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
    "CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
    "CustomPoint[] points",
}


@pytest.mark.parametrize("frame", ["mid", "livox_frame", "livox"])
@pytest.mark.parametrize(("name", "encoding"), [("a.bag", "ros1"), ("a", "cdr")])
def test_livox_points_have_their_times(tmp_path, name, encoding, frame):
    for kind, definition in LIVOX.items():
        type_store(encoding).register(get_types_from_msg(definition, f"livox_ros_driver2/msg/{kind}"))
    points = [{"offset_time": 1000 * at, "x": at, "y": 2 * at, "z": -at, "reflectivity": 9} for at in range(4)]
    write_bag(tmp_path / name, [stamped("/livox", "livox_ros_driver2/CustomMsg", START, frame, points=points)])
    (scan,) = read_scans(tmp_path / name)
    assert scan.points.tolist() == [[1, 2, -1], [2, 4, -2], [3, 6, -3]]
    assert scan.time - START == pytest.approx([1e-6, 2e-6, 3e-6], abs=3e-7)
    assert scan.intensity.tolist() == [9, 9, 9]
    if encoding == "ros1":
        survive_damage(tmp_path / name, lambda path: list(read_scans(path)), 10)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("ouster_sensor_msgs/msg/PacketMsg", "Ouster.*ouster-ros"),
        ("hesai_ros_driver/msg/UdpFrame", "Hesai.*PointCloud2"),
        ("pandar_msgs/msg/PandarScan", "Hesai"),
        ("rslidar_msg/msg/RslidarPacket", "RoboSense.*rslidar_sdk"),
    ],
)
def test_packets_in_a_bag_are_named(tmp_path, kind, words):
    image = image_message("/cam", START, np.zeros((4, 4), np.uint8))
    bag = write_with_foreign_topic(tmp_path / "a", [image], "/packets", kind)
    with pytest.raises(InputError, match=f"/packets holds {words}"):
        read_scans(bag)
    assert re.search(words, init(bag, tmp_path).passed_over[f"{bag}, /packets"])


@pytest.mark.parametrize(
    ("start", "size", "words"),
    [
        (b"\1\0", 12_544, "Ouster"),
        (b"\xee\xff\6\1", 1080, "Hesai"),
        (b"\xff\xee", 1262, "Hesai"),
        (b"\x55\xaa\5\x0a", 1248, "RoboSense"),
    ],
)
def test_packets_in_a_capture_are_named(tmp_path, start, size, words):
    (tmp_path / "a.pcap").write_bytes(
        FILE_HEADER + datagram_record(START, b"\xc0\0\2\1", 2368, start.ljust(size, b"\0"))
    )
    with pytest.raises(InputError, match=rf"from 192\.0\.2\.1, {words}'s raw packets"):
        read_scans(tmp_path / "a.pcap")
    with pytest.raises(InputError, match=words):
        init(tmp_path / "a.pcap", tmp_path)


@pytest.mark.parametrize("link", [113, 276])
@pytest.mark.parametrize("protocols", [[b"\x81\0"], [b"\x81\0", b"\x08\0"]], ids=["tagged", "tagged and again bare"])
def test_a_capture_of_any_interface_with_a_vlan(tmp_path, link, protocols):
    plain = capture(tmp_path / "plain.pcap", 0.11).read_bytes()
    records, at = [plain[:20] + struct.pack("<I", link)], 24
    while at < len(plain):
        stamp, size = struct.unpack_from("<8sI", plain, at)
        for protocol in protocols:
            header = bytes(14) + protocol if link == 113 else protocol + bytes(18)
            frame = header + (b"\0\7\x08\0" if protocol == b"\x81\0" else b"") + plain[at + 30 : at + 16 + size]
            records.append(struct.pack("<8sII", stamp, len(frame), len(frame)) + frame)
        at += 16 + size
    (tmp_path / "any.pcap").write_bytes(b"".join(records))
    for ours, expected in zip(read_scans(tmp_path / "any.pcap"), read_scans(tmp_path / "plain.pcap"), strict=True):
        assert np.array_equal(ours.points, expected.points)
