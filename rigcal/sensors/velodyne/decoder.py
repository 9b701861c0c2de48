"""Packets to points, through velodyne-decoder."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np

from rigcal.config.values import RigPath
from rigcal.errors import InputError
from rigcal.files.schema import Schema
from rigcal.models.scan import Scan
from rigcal.sensors.velodyne.laser_tables import hdl64_table, read_laser_table
from rigcal.sensors.velodyne.packets import (
    BANKS,
    DUAL_RETURN,
    FULL_TURN,
    PACKET,
    Model,
    azimuth_and_time,
    detect_model,
    microseconds_between,
    named_model,
)

_PACKETS_TO_DETECT = 64
# Three times the length of an HDL-64E's table.
_PACKETS_FOR_TABLE = 12_500
_LONGEST_SWEEP_US = 1_000_000
_FARTHEST_RETURN = 400
_DECODING = threading.Lock()


class VelodyneOptions(Schema):
    model: str | None = None
    laser_table: RigPath | None = None


@dataclass(frozen=True)
class Decoder:
    """``table`` is YAML text, or None for the model's usual one."""

    model: Model
    table: str | None

    def decode(self, packets: Sequence[bytes], where: object) -> Scan:
        """The points' times are seconds on the sensor's clock, counted on from the first packet's without a wrap."""
        import velodyne_decoder as vd

        start = azimuth_and_time(packets[0])[1]
        table = self._mended(packets, start)
        if not len(table):
            raise InputError(f"{where}: its packets are damaged, or not a {self.model.name}'s.")
        rows = vd.PacketVector([vd.VelodynePacket(0.0, row) for row in table.view(f"V{PACKET.itemsize}").tolist()])
        try:
            with _DECODING:
                cloud = _library_decoder(self).decode(rows)[1]
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{where}: cannot be decoded as a {self.model.name}: {error}.") from None
        if not len(cloud):
            raise InputError(f"{where}: holds no points.")
        first = (start + int(table["microseconds"][0]) - _LONGEST_SWEEP_US) * 1e-6
        field = vd.PointField
        points = np.empty((len(cloud), 3))
        for axis in range(3):  # three long copies are quicker than many short ones
            points[:, axis] = cloud[:, axis]
        return Scan(
            points,
            cloud[:, field.ring].astype(np.int32),
            cloud[:, field.intensity].copy(),
            np.add(cloud[:, field.time], first, dtype=float),
        )

    def _mended(self, packets: Sequence[bytes], start: int) -> np.ndarray:
        """The decoder trusts its input. It gets sound packets only, rightly labelled, whose times do not wrap."""
        table = np.frombuffer(bytearray().join(packets), PACKET)
        elapsed = np.array([microseconds_between(start, time) for time in table["microseconds"].tolist()])
        table["microseconds"] = elapsed + _LONGEST_SWEEP_US
        banks, azimuths = table["blocks"]["bank"], table["blocks"]["azimuth"]
        if self.model.product is not None:
            table["product"] = self.model.product
            table["mode"][(table["mode"] < 0x37) | (table["mode"] > 0x3B)] = 0x37
        # With two returns a VLS-128 fills only eight blocks.
        used = 8 if self.model.lasers == 128 and table["mode"][0] >= DUAL_RETURN else 12
        known = np.isin(banks[:, :used], BANKS[: max(self.model.lasers // 32, 1)])
        sound = known.all(axis=1) & (azimuths <= FULL_TURN).all(axis=1) & (np.abs(elapsed) < _LONGEST_SWEEP_US)
        azimuths[azimuths == FULL_TURN] = 0
        return table if sound.all() else table[sound]


def make_decoder(packets: Iterator[bytes], options: VelodyneOptions, where: object) -> Decoder:
    """``packets`` are the recording's, from its start; only as many are taken as it needs."""
    first = list(islice(packets, _PACKETS_TO_DETECT))
    if not first:
        raise InputError(f"{where}: holds no Velodyne data packets. Check that the sensor was sending.")
    model = named_model(options.model, where) if options.model else detect_model(first, where)
    if options.laser_table:
        return Decoder(model, read_laser_table(options.laser_table, model))
    if model.product is None:
        return Decoder(model, hdl64_table(islice(chain(first, packets), _PACKETS_FOR_TABLE), model, where))
    return Decoder(model, None)


@lru_cache(maxsize=16)
def _library_decoder(decoder: Decoder) -> Any:
    import velodyne_decoder as vd

    config = vd.Config(
        model=vd.Model[decoder.model.decoder_name],
        calibration=vd.Calibration.from_string(decoder.table) if decoder.table else None,
        max_range=_FARTHEST_RETURN,
        timestamp_first_packet=True,
    )
    return vd.ScanDecoder(config)
