"""What a message of H.264 or H.265 holds, by the types of its NAL units (table 7-1 of either standard)."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

START_CODE = b"\0\0\1"


class Codec(NamedTuple):
    """A unit's type is its first byte, shifted and masked.

    Decoding can begin at one of the ``keys``. The ``skipped`` pictures follow a key, are shown before it, and need
    earlier ones; the ``leading`` pictures are all that follow a key and are shown before it.
    """

    name: str
    shift: int
    mask: int
    pictures: Container[int]
    keys: Container[int]
    parameter_sets: Container[int]
    leading: Container[int] = ()
    skipped: Container[int] = ()

    def units(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """Each unit's type and bytes. The standards keep a start code from occurring inside one."""
        for unit in data.split(START_CODE)[1:]:
            if unit:
                yield unit[0] >> self.shift & self.mask, unit


H264 = Codec("H.264", 0, 0x1F, pictures=range(1, 6), keys=(5,), parameter_sets=(7, 8))
H265 = Codec(
    "H.265", 1, 0x3F, range(32), keys=range(16, 22), parameter_sets=range(32, 35), leading=range(6, 10), skipped=(8, 9)
)


def codec_named(text: str) -> Codec | None:
    """Also by an encoder's name, such as ``libx264`` or ``hevc_nvenc``."""
    if re.search(r"[hx]\.?264|avc", text, re.IGNORECASE):
        return H264
    return H265 if re.search(r"[hx]\.?265|hevc", text, re.IGNORECASE) else None
