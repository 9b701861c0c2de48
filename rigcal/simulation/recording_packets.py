"""A Velodyne's packets, built from the layout and timing in its manual."""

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
from rigcal.simulation.laser_layouts import VLP16, LaserLayout
from rigcal.simulation.recording_clocks import HostClock

# Given (N, 3) origins and unit directions in the LiDAR's frame and (N,) true times: (N,) ranges, inf for no return.
# It may give their intensities as well, from 0 to 255. The lasers take turns along N.
Ranges = Callable[[Floats, Floats, Floats], Floats | tuple[Floats, Floats]]

# Each of a packet's 12 blocks says which 32 lasers it holds.
_BANKS = np.array([0xEEFF, 0xDDFF, 0xCCFF, 0xBBFF])
_STRONGEST_RETURN = 0x37
_PLAIN_INTENSITY = 50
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
    layout: LaserLayout = VLP16
    turns_a_second: float = 10
    gnss: bool = True
    drift: float = 0
    outages: tuple[tuple[float, float], ...] = ()
    talker: str = "GN"
    sentence_delay: float = 0.4
    port: int = 2368

    def turns(self, start: float, duration: float, ranges: Ranges) -> Iterator[list[Packet]]:
        """The data packets of a stretch of time, a turn at a time."""
        period = self.layout.cycles_a_packet * self.layout.cycle
        first, stop = (int(np.ceil((time - self.epoch) / period)) for time in (start, start + duration))
        elapsed = np.arange(first, stop) * period
        for in_revolution in np.split(elapsed, np.flatnonzero(np.diff(np.floor(elapsed * self.turns_a_second))) + 1):
            yield self._data_packets(in_revolution, ranges)

    def packets(self, start: float, duration: float, ranges: Ranges) -> Iterator[Packet]:
        """Data and position packets, in order."""
        for revolution in self.turns(start, duration, ranges):
            times = np.arange(revolution[0].utc, revolution[-1].utc, _POSITION_PERIOD).tolist()
            yield from sorted([*revolution, *map(self._position_packet, times)], key=lambda packet: packet.utc)

    def _data_packets(self, elapsed: Floats, ranges: Ranges) -> list[Packet]:
        count, layout = len(elapsed), self.layout
        cycles = elapsed[:, None] + np.arange(layout.cycles_a_packet) * layout.cycle
        fired = cycles[..., None] + layout.delays
        azimuths = layout.azimuths - 2 * np.pi * self.turns_a_second * fired
        level = np.cos(layout.elevations)
        axes = np.broadcast_arrays(level * np.cos(azimuths), level * np.sin(azimuths), np.sin(layout.elevations))
        origins = np.tile(np.outer(layout.heights, (0, 0, 1)), (cycles.size, 1))
        measured = ranges(origins, np.stack(axes, -1).reshape(-1, 3), self.epoch + fired.ravel())
        distances, intensities = measured if isinstance(measured, tuple) else (measured, _PLAIN_INTENSITY)
        steps = np.round(distances / layout.range_step)
        returns = np.empty((len(steps), 3), np.uint8)
        returns[:, :2] = _as_bytes(np.where((steps > 0) & (steps < 1 << 16), steps, 0), "<u2")
        returns[:, 2] = np.clip(intensities, 0, 255)

        cycle_of_block, first_laser = np.divmod(32 * np.arange(12), len(layout.elevations))
        clockwise = _as_bytes(np.round(36000 * self.turns_a_second * cycles[:, cycle_of_block]) % 36000, "<u2")
        flags = np.broadcast_to(_as_bytes(_BANKS[first_laser // 32], "<u2"), clockwise.shape)
        blocks = np.concatenate([flags, clockwise, returns.reshape(count, 12, 96)], axis=2)
        tails = (
            struct.pack("<IBB", self._counter(time), _STRONGEST_RETURN, layout.product) for time in elapsed.tolist()
        )
        return [
            Packet(self.epoch + time, self.port, payload.tobytes() + tail)
            for time, payload, tail in zip(elapsed.tolist(), blocks, tails, strict=True)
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
