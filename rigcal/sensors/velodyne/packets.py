"""The layout of Velodyne's packets, and the model that sent them."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.errors import InputError, suggest
from rigcal.sensors.gnss import PpsState

DATA_PORT = 2368
DATA_SIZE = 1206
POSITION_PORT = 8308
POSITION_SIZE = 512
HOUR_US = 3_600_000_000
FULL_TURN = 36_000

BLOCK = np.dtype([("bank", "<u2"), ("azimuth", "<u2"), ("returns", [("range", "<u2"), ("intensity", "u1")], 32)])
PACKET = np.dtype([("blocks", BLOCK, 12), ("microseconds", "<u4"), ("mode", "u1"), ("product", "u1")])
# A block says which 32 lasers it holds.
BANKS = (0xEEFF, 0xDDFF, 0xCCFF, 0xBBFF)
DUAL_RETURN = 0x39

_FIRST_BANK = BANKS[0].to_bytes(2, "little")
_AZIMUTH_AND_TIME = struct.Struct("<2xH1196xI")
_PPS_STATES: tuple[PpsState, ...] = ("absent", "synchronising", "locked", "error")
# A bank that fewer of the blocks name is damage.
_MIN_BANK_SHARE = 0.05
_PERIOD_TOLERANCE_US = 5


@dataclass(frozen=True)
class Model:
    """``decoder_name`` is velodyne-decoder's. ``product`` is the packets' last byte; the HDL-64E has none."""

    name: str
    decoder_name: str
    lasers: int
    product: int | None


MODELS = {
    model.name: model
    for model in (
        Model("VLP-16", "VLP16", 16, 0x22),
        Model("Puck Hi-Res", "PuckHiRes", 16, 0x24),
        Model("HDL-32E", "HDL32E", 32, 0x21),
        Model("VLP-32C", "VLP32C", 32, 0x28),
        Model("HDL-64E S2", "HDL64E_S2", 64, None),
        Model("HDL-64E S3", "HDL64E_S3", 64, None),
        Model("VLS-128", "VLS128", 128, 0xA1),
    )
}
# Microseconds from packet to packet with one return, for the two that early firmware does not tell apart.
_PERIODS_US = {"VLP-16": 1327.1, "HDL-32E": 552.96}


def is_data(payload: bytes) -> bool:
    return len(payload) == DATA_SIZE and payload.startswith(_FIRST_BANK)


def azimuth_and_time(packet: bytes) -> tuple[int, int]:
    """Of the first firing: hundredths of a degree clockwise from x, and microseconds past the hour."""
    return _AZIMUTH_AND_TIME.unpack_from(packet)


def microseconds_between(earlier: int, later: int) -> int:
    """Across the turn of the hour, and across the end of 32 bits, which a counter with no GNSS can reach."""
    step = later - earlier
    if step >= -HOUR_US // 2:
        return step if step < HOUR_US // 2 else step - HOUR_US
    return step + (HOUR_US if earlier < HOUR_US + 10**6 else 1 << 32)


def read_position(packet: bytes) -> tuple[float, PpsState, str]:
    """Seconds past the hour, the state of the lock, and the NMEA sentence."""
    microseconds, state = struct.unpack_from("<IB", packet, 0xC6)
    sentence = packet[0xCE:].partition(b"\0")[0].partition(b"\n")[0].decode("ascii", "replace").strip()
    return microseconds * 1e-6, _PPS_STATES[min(state, 3)], sentence


def named_model(name: str, where: object) -> Model:
    def plain(text: str) -> str:
        return "".join(filter(str.isalnum, text)).lower()

    for model in MODELS.values():
        if plain(name) == plain(model.name):
            return model
    raise InputError(f"{where}: there is no Velodyne model '{name}'. {suggest(name, MODELS)}")


def detect_model(packets: Sequence[bytes], where: object) -> Model:
    """From some packets in a row. An early VLP-16 calls itself an HDL-32E, but sends at its own pace."""
    table = np.frombuffer(b"".join(packets), PACKET)
    second_bank, third_bank = (np.mean(table["blocks"]["bank"] == bank) > _MIN_BANK_SHARE for bank in BANKS[1:3])
    if second_bank and not third_bank:
        # Its last two bytes cycle through a status report, in which only the S3 has warnings.
        return MODELS["HDL-64E S3" if (table["mode"] == ord("W")).any() else "HDL-64E S2"]
    product = int(np.bincount(table["product"]).argmax())
    model = next((model for model in MODELS.values() if model.product == product), None)
    if (model is None or model.name == "HDL-32E") and len(table) > 1:
        period = np.median(np.diff(table["microseconds"].astype(float))) * (2 if table["mode"][0] == DUAL_RETURN else 1)
        paced = (MODELS[name] for name, usual in _PERIODS_US.items() if abs(period - usual) < _PERIOD_TOLERANCE_US)
        model = next(paced, model)
    if model is None:
        raise InputError(
            f"{where}: the product byte {product:#04x} is no known Velodyne. "
            f"Set 'options: {{model: ...}}' to one of {', '.join(MODELS)}."
        )
    return model
