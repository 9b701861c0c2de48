"""A Velodyne in a pcap or pcapng capture."""

from bisect import bisect
from collections.abc import Collection, Sequence
from itertools import chain
from typing import Annotated

from pydantic import Field

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.listing import list_files, version_of
from rigcal.models.scan import Scan
from rigcal.sensors.gnss import GnssLog, GnssReport
from rigcal.sensors.source import LidarSource, Sample
from rigcal.sensors.velodyne.capture_index import CaptureIndex, Sender, Status, index_captures
from rigcal.sensors.velodyne.decoder import VelodyneOptions, make_decoder
from rigcal.sensors.velodyne.packets import DATA_PORT, DATA_SIZE, FULL_TURN, POSITION_PORT
from rigcal.sensors.velodyne.pcap import CAPTURE_SUFFIXES
from rigcal.sensors.velodyne.sweeps import delays_to, sweep_table

Port = Annotated[int, Field(ge=1, le=65535)]


class PacketOptions(VelodyneOptions):
    """``cut_azimuth_deg`` is anticlockwise from x, as every angle in rigcal is."""

    address: str | None = None
    position_port: Port | None = None
    cut_azimuth_deg: float | None = None

    @property
    def cut(self) -> int | None:
        return None if self.cut_azimuth_deg is None else round(-self.cut_azimuth_deg % 360 * 100) % FULL_TURN


class _Options(PacketOptions):
    port: Port | None = None


class VelodyneCapture(LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        options = self.options(_Options)
        self._files = tuple(map(version_of, list_files(spec.data, CAPTURE_SUFFIXES) or [spec.data]))
        index = index_captures(self._files, options.cut)
        for file in index.cut_off:
            warn(f"{file.path}: is cut off or damaged. The packets before that are used.")
        for (address, _), maker in index.other_lidars.items():
            if not index.sweeps or (address == options.address and address not in dict(index.sweeps.keys())):
                raise InputError(f"{spec.data}: holds, from {address}, {maker}")
        sender = self._choose(index.sweeps, options)
        self._stored = index.sweeps[sender]
        self._statuses = _statuses_of(sender, index, options.position_port)
        self._samples = [
            Sample(str(number), self._files[stored.start[0]].path, stored.sweep.host_time, stored.sweep.start_us * 1e-6)
            for number, stored in enumerate(self._stored)
        ]
        self.decoder = make_decoder(
            chain.from_iterable(map(self._packets, range(len(self._stored)))), options, spec.data
        )

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return bool(list_files(spec.data, CAPTURE_SUFFIXES))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Scan:
        return self.decoder.decode(self._packets(index), f"{self._samples[index].path}, scan {index}")

    def crossing_delays(self, azimuth: float) -> Floats:
        return delays_to(azimuth, sweep_table([stored.sweep for stored in self._stored]))

    def gnss_log(self) -> GnssLog | None:
        if not self._statuses:
            return None
        # An old HDL-32E follows the pulse and never says so.
        is_silent = self.decoder.model.name == "HDL-32E" and all(status.state == "absent" for status in self._statuses)
        starts = [stored.start for stored in self._stored]
        reports = [
            GnssReport(
                bisect(starts, status.at) - 1,
                status.host_time,
                status.device_time,
                "unreported" if is_silent else status.state,
                status.sentence,
            )
            for status in self._statuses
        ]
        settings = (stored.sweep.setting_us * 1e-6 for stored in self._stored)
        return GnssLog(reports, {index: setting for index, setting in enumerate(settings) if setting})

    def _packets(self, index: int) -> list[bytes]:
        stored = self._stored[index]
        path, packets = self._files[stored.start[0]].path, []
        with path.open("rb", buffering=1 << 17) as file:
            for offset in stored.offsets:
                file.seek(offset)
                packets.append(file.read(DATA_SIZE))
        if len(packets[-1]) < DATA_SIZE:
            raise InputError(f"{path}: has changed since it was opened. Run the command again.")
        return packets

    def _choose(self, senders: Collection[Sender], options: _Options) -> Sender:
        fitting = [
            sender for sender in senders if options.address in (None, sender[0]) and options.port in (None, sender[1])
        ]
        if len(fitting) == 1:
            return fitting[0]
        if not senders:
            raise InputError(
                f"{self.spec.data}: holds no Velodyne data packets (UDP, {DATA_SIZE} bytes). "
                "Check that the capture was made on the sensor's interface, with whole packets."
            )
        listed = "".join(f"\n  options: {{address: {address}, port: {port}}}" for address, port in senders)
        problem = "holds several Velodynes" if fitting else "holds no Velodyne with that address and port"
        raise InputError(f"{self.spec.data}: {problem}. Choose one:{listed}")


def usual_position_port(data_port: int) -> int:
    """Those who move a second sensor's data port mostly move its position port by as much."""
    return (data_port + POSITION_PORT - DATA_PORT) % 65536


def _statuses_of(sensor: Sender, index: CaptureIndex, port: int | None) -> list[Status]:
    address, data_port = sensor
    senders = [sender for sender in index.statuses if sender[0] == address]
    if not senders and len(index.sweeps) == 1:  # an old HDL-32E sends them from another address
        senders = [sender for sender in index.statuses if sender[1] in (POSITION_PORT, port)]
    shares_address = sum(sender[0] == address for sender in index.sweeps) > 1
    if port or len(senders) > 1 or shares_address:
        senders = [sender for sender in senders if sender[1] == (port or usual_position_port(data_port))]
    return index.statuses[senders[0]] if senders else []
