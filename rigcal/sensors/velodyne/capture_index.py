"""One pass over a capture, which finds every sensor's scans and decodes none."""

import zlib
from array import array
from collections import deque
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import IPv4Address

import numpy as np

from rigcal.files.listing import FileVersion
from rigcal.progress import track
from rigcal.sensors.gnss import PpsState
from rigcal.sensors.unread import Maker, maker_of_packet
from rigcal.sensors.velodyne.packets import POSITION_SIZE, is_data, read_position
from rigcal.sensors.velodyne.pcap import CutOffError, Datagram, read_datagrams
from rigcal.sensors.velodyne.sweeps import PacketSweep, SweepCutter

# An address, and the port that it sends to.
Sender = tuple[str, int]
# A place among several files: the file's number, and the offset in it.
Position = tuple[int, int]
# A capture of every interface sees a packet on the VLAN or bridge and on its parent, at most so many packets apart.
_DUPLICATE_WINDOW = 64


@dataclass(frozen=True, slots=True)
class StoredSweep:
    """``strides`` are the steps from packet to packet. Mostly equal, they pack small, so the index stays small."""

    sweep: PacketSweep
    start: Position
    strides: bytes

    @property
    def offsets(self) -> list[int]:
        return list(self.start[1] + np.frombuffer(zlib.decompress(self.strides), np.int64).cumsum())


@dataclass(frozen=True, slots=True)
class Status:
    at: Position
    host_time: float
    device_time: float
    state: PpsState
    sentence: str


@dataclass
class CaptureIndex:
    sweeps: dict[Sender, list[StoredSweep]] = field(default_factory=dict)
    statuses: dict[Sender, list[Status]] = field(default_factory=dict)
    cut_off: list[FileVersion] = field(default_factory=list)
    other_lidars: dict[Sender, Maker] = field(default_factory=dict)


@lru_cache(maxsize=4)
def index_captures(files: tuple[FileVersion, ...], cut: int | None) -> CaptureIndex:
    index = CaptureIndex()
    for number, file in enumerate(track(files, "Indexing captures")):
        collectors: dict[tuple[bytes, int], _Collector] = {}
        try:
            for datagram in read_datagrams(file.path):
                if is_data(datagram.payload):
                    key = datagram.sender, datagram.port
                    if key not in collectors:
                        collectors[key] = _Collector(index.sweeps.setdefault(_sender(datagram), []), number, cut)
                    collectors[key].add(datagram)
                elif len(datagram.payload) == POSITION_SIZE:
                    _note_status(index.statuses.setdefault(_sender(datagram), []), datagram, number)
                elif maker := maker_of_packet(datagram.payload, datagram.size, datagram.port):
                    index.other_lidars[_sender(datagram)] = maker
        except CutOffError:
            index.cut_off.append(file)
        for collector in collectors.values():
            collector.store()
    return index


class _Collector:
    def __init__(self, stored: list[StoredSweep], file: int, cut: int | None) -> None:
        self._stored, self._file, self._cutter = stored, file, SweepCutter(cut)
        self._sweep: PacketSweep | None = None
        self._offsets = array("q")
        self._recent: deque[bytes] = deque(maxlen=_DUPLICATE_WINDOW)

    def add(self, datagram: Datagram) -> None:
        # Each packet holds its own time, so an equal one is a copy.
        if datagram.payload in self._recent:
            return
        self._recent.append(datagram.payload)
        if begun := self._cutter.add(datagram.payload, datagram.host_time):
            self.store()
            self._sweep, self._offsets = begun, array("q")
        self._offsets.append(datagram.offset)

    def store(self) -> None:
        if self._sweep is not None:
            strides = np.diff(self._offsets, prepend=self._offsets[0])
            self._stored.append(
                StoredSweep(self._sweep, (self._file, self._offsets[0]), zlib.compress(strides.tobytes(), 1))
            )


def _sender(datagram: Datagram) -> Sender:
    return str(IPv4Address(datagram.sender)), datagram.port


def _note_status(statuses: list[Status], datagram: Datagram, file: int) -> None:
    device_time, state, sentence = read_position(datagram.payload)
    if not statuses or (statuses[-1].state, statuses[-1].sentence) != (state, sentence):
        statuses.append(Status((file, datagram.offset), datagram.host_time, device_time, state, sentence))
