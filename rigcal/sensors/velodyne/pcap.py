"""UDP datagrams in pcap and pcapng files."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rigcal.errors import InputError

CAPTURE_SUFFIXES = frozenset({".pcap", ".pcapng", ".cap"})
# A classic file's first bytes give its byte order and the unit of its stamps' fractions.
_CLASSIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION = b"\n\r\r\n"
_INTERFACE = 1
_OLD_PACKET = 2
_PACKET = 6
_TIME_RESOLUTION = 9
_TIME_OFFSET = 14
_ETHERNET = 1
# Where the IP header starts, by link type: loopback, Ethernet, raw IP, and Linux's captures of "any" interface.
_IP_START = {0: 4, 108: 4, _ETHERNET: 14, 12: 0, 101: 0, 228: 0, 113: 16, 276: 20}
# Where those that can carry a VLAN's tag name the protocol.
_PROTOCOL_AT = {_ETHERNET: 12, 113: 14, 276: 0}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_FRAGMENT_OFFSET = 0x1FFF
_UDP = 17
_LARGEST_RECORD = 1 << 24

FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _ETHERNET)


class Datagram(NamedTuple):
    """``sender`` is four bytes, ``port`` the destination's, and ``offset`` the payload's place in the file.

    ``size`` is what was sent, of which the payload may be the first fragment.
    """

    host_time: float
    sender: bytes
    port: int
    payload: bytes
    offset: int
    size: int


class CutOffError(Exception):
    """The capture ends within a record, or is damaged from there on."""


# Time, link type, the frame, and its place in the file.
_Frame = tuple[float, int, bytes, int]


def read_datagrams(path: Path) -> Iterator[Datagram]:
    with path.open("rb", buffering=1 << 18) as file:
        magic = file.read(4)
        if magic != _SECTION and magic not in _CLASSIC:
            raise InputError(f"{path}: not a pcap or pcapng capture. Check that it is the right file, and unpack it.")
        file.seek(0)
        try:
            for time, link, frame, offset in _next_generation(file) if magic == _SECTION else _classic(file, magic):
                ip = _IP_START.get(link, len(frame))
                protocol = _PROTOCOL_AT.get(link, len(frame))
                while frame[protocol : protocol + 2] in _VLAN_TAGS:
                    protocol, ip = ip + 2, ip + 4
                if len(frame) < ip + 28 or frame[ip] >> 4 != 4 or frame[ip + 9] != _UDP:
                    continue
                if int.from_bytes(frame[ip + 6 : ip + 8]) & _FRAGMENT_OFFSET:
                    continue
                start = ip + 4 * (frame[ip] & 15) + 8
                port, length = (
                    int.from_bytes(frame[start - 6 : start - 4]),
                    int.from_bytes(frame[start - 4 : start - 2]),
                )
                payload = frame[start : start + length - 8]
                yield Datagram(time, frame[ip + 12 : ip + 16], port, payload, offset + start, length - 8)
        except (struct.error, IndexError):
            raise CutOffError from None


def datagram_record(host_time: float, sender: bytes, port: int, payload: bytes) -> bytes:
    """What follows FILE_HEADER for one datagram: a broadcast, as a Velodyne sends it."""
    ip = struct.pack(">BBHIBBH4s4s", 0x45, 0, 28 + len(payload), 0x4000, 64, _UDP, 0, sender, b"\xff" * 4)
    checksum = -sum(struct.unpack(">10H", ip)) % 0xFFFF
    udp = struct.pack(">4H", port, port, 8 + len(payload), 0)
    frame = b"\xff" * 6 + bytes(6) + b"\x08\x00" + ip[:10] + checksum.to_bytes(2) + ip[12:] + udp + payload
    return struct.pack("<4I", *divmod(round(host_time * 1e6), 10**6), len(frame), len(frame)) + frame


def _classic(file: BinaryIO, magic: bytes) -> Iterator[_Frame]:
    order, unit = _CLASSIC[magic]
    link = struct.unpack(f"{order}20xI", file.read(24))[0] & 0xFFFF
    record, offset = struct.Struct(f"{order}III4x"), 24
    while header := file.read(record.size):
        seconds, fraction, size = record.unpack(header)
        yield seconds + fraction * unit, link, _read(file, size), offset + record.size
        offset += record.size + size


def _next_generation(file: BinaryIO) -> Iterator[_Frame]:
    order, offset = "<", 0
    interfaces: list[tuple[int, int, int]] = []
    while header := file.read(12):
        if header.startswith(_SECTION):
            order, interfaces = "<" if header[8] == 0x4D else ">", []
        kind, size = struct.unpack(f"{order}II4x", header)
        body = header[8:] + _read(file, size - 12)
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            number, high, low, length = struct.unpack_from(order + ("IIII" if kind == _PACKET else "H2xIII"), body)
            link, ticks_a_second, epoch = interfaces[number]
            yield epoch + (high << 32 | low) / ticks_a_second, link, body[20 : 20 + length], offset + 28
        offset += size


def _interface(body: bytes, order: str) -> tuple[int, int, int]:
    ticks_a_second, epoch, at = 10**6, 0, 8
    while at + 8 <= len(body):
        code, length = struct.unpack_from(f"{order}HH", body, at)
        if code == _TIME_RESOLUTION:
            ticks_a_second = (2 if body[at + 4] & 128 else 10) ** (body[at + 4] & 127)
        elif code == _TIME_OFFSET:
            (epoch,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + length + -length % 4
    return struct.unpack_from(f"{order}H", body)[0], ticks_a_second, epoch


def _read(file: BinaryIO, size: int) -> bytes:
    content = file.read(size) if 0 <= size <= _LARGEST_RECORD else b""
    if len(content) != size:
        raise CutOffError
    return content
