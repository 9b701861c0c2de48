"""A Velodyne that is sending now: ``udp://:2368``."""

import selectors
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, count
from threading import Event
from typing import Any
from urllib.parse import urlsplit

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.models.scan import Scan
from rigcal.sensors.encoded import EncodedSource
from rigcal.sensors.source import PATIENCE, LidarSource, Sample
from rigcal.sensors.velodyne.capture import PacketOptions, usual_position_port
from rigcal.sensors.velodyne.decoder import make_decoder
from rigcal.sensors.velodyne.loss import PacketCounter
from rigcal.sensors.velodyne.packets import DATA_PORT, POSITION_SIZE, is_data, read_position
from rigcal.sensors.velodyne.pcap import Datagram
from rigcal.sensors.velodyne.sweeps import SweepCutter

_BUFFER_BYTES = 1 << 23
_POLL = 0.1


class LiveVelodyne(EncodedSource[Scan], LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(PacketOptions)
        self.link.unit = "packets"
        try:
            url = urlsplit(spec.url or "")
            self._host, self._port = url.hostname or "", url.port or DATA_PORT
        except ValueError as error:
            raise InputError(f"{spec.url}: {error}. Write it as udp://:{DATA_PORT}.") from None

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return (spec.url or "").lower().startswith("udp://")

    @property
    def capture_options(self) -> dict[str, Any]:
        """The options that read a capture of this sensor alike."""
        return self._options.model_dump(exclude_none=True)

    def arrivals(self, stop: Event) -> Iterator[tuple[Sample, Callable[[], Scan]]]:
        data = (datagram for datagram in self.datagrams(stop) if is_data(datagram.payload))
        first = next(data, None)
        if first is None:
            return
        decoder = make_decoder(chain([first.payload], (later.payload for later in data)), self._options, self.spec.url)
        cutter, names = SweepCutter(self._options.cut), map(str, count())
        packets: list[bytes] = []
        for datagram in data:
            ended = cutter.sweep
            if cutter.add(datagram.payload, datagram.host_time) and ended:
                sample = Sample(next(names), None, ended.host_time, ended.start_us * 1e-6)
                yield sample, partial(decoder.decode, packets, self.spec.url)
                packets = []
            packets.append(datagram.payload)

    def datagrams(self, stop: Event) -> Iterator[Datagram]:
        """Data and position packets as they arrive. Silence is an error, so that nobody waits on a loose cable."""
        with ExitStack() as opened:
            selector = opened.enter_context(selectors.DefaultSelector())
            selector.register(opened.enter_context(self._bound(self._port)), selectors.EVENT_READ, self._port)
            port = self._options.position_port or usual_position_port(self._port)
            try:
                selector.register(opened.enter_context(self._bound(port)), selectors.EVENT_READ, port)
            except InputError as error:
                warn(f"{error} The state of the PPS lock is not recorded.")
            heard, counter = time.monotonic(), PacketCounter(self.link)
            while not stop.is_set():
                for key, _ in selector.select(_POLL):
                    payload, (sender, _) = key.fileobj.recvfrom(2048)  # type: ignore[union-attr]
                    if self._options.address in (None, sender):
                        heard = time.monotonic()
                        if is_data(payload):
                            counter.count(payload, heard)
                        elif len(payload) == POSITION_SIZE:
                            self.link.pps = read_position(payload)[1]
                        yield Datagram(time.time(), socket.inet_aton(sender), key.data, payload, 0, len(payload))
                if time.monotonic() - heard > PATIENCE and not selector.select(0):
                    raise InputError(
                        f"{self.spec.url}: no packet for {PATIENCE:.0f} s. "
                        "Check the cable, the firewall, and the address and port that the sensor sends to."
                    )

    def _bound(self, port: int) -> socket.socket:
        receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            with suppress(OSError):  # a small buffer only risks losing packets
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            receiver.bind((self._host, port))
        except (OSError, TypeError, UnicodeError) as error:
            receiver.close()
            raise InputError(
                f"{self.spec.url}: cannot listen on port {port} ({error}). "
                "Stop any driver that holds it, and give this computer's address or none, not the sensor's."
            ) from None
        return receiver
