"""A VLP-16's packets, built from the layout and timing in its manual."""

import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import numpy as np

from rigcal.arrays import Floats
from rigcal.files.atomic import StrPath, replacing
from rigcal.sensors.velodyne.pcap import FILE_HEADER, datagram_record
from rigcal.simulation.recording_clocks import HostClock

# Given (N, 3) origins and unit directions in the LiDAR's frame and (N,) true times: (N,) ranges, inf for no return.
Ranges = Callable[[Floats, Floats, Floats], Floats]

_FIRING_CYCLE = 55.296e-6
_LASER_DELAY = 2.304e-6
_PACKET_PERIOD = 24 * _FIRING_CYCLE
_ELEVATIONS = np.radians([-15, 1, -13, 3, -11, 5, -9, 7, -7, 9, -5, 11, -3, 13, -1, 15])
# The beams cross this far in front of the axis, so each leaves the axis at a height of its own.
_CROSSING_RADIUS = 0.04191
_RANGE_STEP = 0.002
_POSITION_PERIOD = 0.05


@dataclass(frozen=True)
class Packet:
    utc: float
    port: int
    payload: bytes


@dataclass(frozen=True, kw_only=True)
class SimulatedVelodyne:
    """It points along x at ``epoch``, and turns clockwise.

    Its counter follows UTC, but for the ``outages``, in which it gains ``drift`` a second. With no ``gnss`` it counts
    freely from the epoch. A sentence arrives ``sentence_delay`` after the pulse that it names.
    """

    epoch: float
    turns_a_second: float = 10
    gnss: bool = True
    drift: float = 0
    outages: tuple[tuple[float, float], ...] = ()
    talker: str = "GN"
    sentence_delay: float = 0.4
    port: int = 2368

    def turns(self, start: float, duration: float, ranges: Ranges) -> Iterator[list[Packet]]:
        """The data packets of a stretch of time, a turn at a time."""
        first, stop = (int(np.ceil((time - self.epoch) / _PACKET_PERIOD)) for time in (start, start + duration))
        elapsed = np.arange(first, stop) * _PACKET_PERIOD
        for in_revolution in np.split(elapsed, np.flatnonzero(np.diff(np.floor(elapsed * self.turns_a_second))) + 1):
            yield self._data_packets(in_revolution, ranges)

    def packets(self, start: float, duration: float, ranges: Ranges) -> Iterator[Packet]:
        """Data and position packets, in order."""
        for revolution in self.turns(start, duration, ranges):
            times = np.arange(revolution[0].utc, revolution[-1].utc, _POSITION_PERIOD).tolist()
            yield from sorted([*revolution, *map(self._position_packet, times)], key=lambda packet: packet.utc)

    def _data_packets(self, elapsed: Floats, ranges: Ranges) -> list[Packet]:
        count = len(elapsed)
        fired = elapsed[:, None, None] + np.arange(24)[:, None] * _FIRING_CYCLE + np.arange(16) * _LASER_DELAY
        clockwise = 2 * np.pi * self.turns_a_second * fired
        level = np.cos(_ELEVATIONS)
        axes = np.broadcast_arrays(level * np.cos(clockwise), -level * np.sin(clockwise), np.sin(_ELEVATIONS))
        origins = np.tile(np.outer(-_CROSSING_RADIUS * np.tan(_ELEVATIONS), (0, 0, 1)), (24 * count, 1))
        steps = np.round(ranges(origins, np.stack(axes, -1).reshape(-1, 3), self.epoch + fired.ravel()) / _RANGE_STEP)
        returns = np.full((count, 12, 32, 3), 50, np.uint8)
        returns[..., :2] = _as_bytes(np.where((steps > 0) & (steps < 1 << 16), steps, 0).reshape(count, 12, 32), "<u2")
        azimuths = _as_bytes(np.round(np.degrees(clockwise[:, ::2, 0]) * 100) % 36000, "<u2")
        flags = np.broadcast_to(np.array([0xFF, 0xEE], np.uint8), azimuths.shape)
        blocks = np.concatenate([flags, azimuths, returns.reshape(count, 12, 96)], axis=2)
        return [
            Packet(
                self.epoch + time, self.port, payload.tobytes() + struct.pack("<IBB", self._counter(time), 0x37, 0x22)
            )
            for time, payload in zip(elapsed.tolist(), blocks, strict=True)
        ]

    def _position_packet(self, utc: float) -> Packet:
        locked = self.gnss and not any(start <= utc < end for start, end in self.outages)
        pulse = datetime.fromtimestamp(int(utc - self.sentence_delay), UTC)
        body = (
            f"{self.talker}RMC,{pulse:%H%M%S}.00,{'A' if locked else 'V'},6011.1,N,02449.5,E,0.0,0.0,{pulse:%d%m%y},,,A"
        )
        sentence = f"${body}*{reduce(xor, body.encode()):02X}\r\n" if self.gnss else ""
        status = struct.pack("<198xIB3x306s", self._counter(utc - self.epoch), 2 * locked, sentence.encode())
        return Packet(utc, self.port + 8308 - 2368, status)

    def _counter(self, elapsed: float) -> int:
        """Microseconds past the hour."""
        if not self.gnss:
            return round(elapsed * (1 + self.drift) * 1e6) % 3_600_000_000
        utc = self.epoch + elapsed
        gained = sum(self.drift * (utc - start) for start, end in self.outages if start <= utc < end)
        return round((self.epoch % 3600 + elapsed + gained) * 1e6) % 3_600_000_000


def write_pcap(path: StrPath, packets: Iterable[Packet], host: HostClock, rng: np.random.Generator) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(FILE_HEADER)
        for packet in packets:
            stamp = host.stamp(np.array([packet.utc]), rng)[0]
            file.write(datagram_record(stamp, bytes([192, 168, 1, 201]), packet.port, packet.payload))


def _as_bytes(values: Floats, dtype: str) -> np.ndarray:
    return values.astype(dtype)[..., None].view(np.uint8)
