"""A column's heading, taken apart into a name and a unit."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from rigcal.errors import InputError


class Quantity(NamedTuple):
    """``units`` holds each spelling's size in SI units. ``examples`` is for messages."""

    examples: str
    units: Mapping[str, float]


def _quantity(examples: str, sizes: Mapping[str, float]) -> Quantity:
    return Quantity(examples, {unit: size for spellings, size in sizes.items() for unit in spellings.split()})


DEGREE = math.pi / 180
_STANDARD_GRAVITY = 9.80665
TIME = _quantity(
    "s, ms, us or ns",
    {
        "s sec secs second seconds": 1,
        "ms msec msecs millis millisecond milliseconds": 1e-3,
        "0.1ms 100us": 1e-4,
        "us usec usecs micros microsecond microseconds": 1e-6,
        "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds": 1e-9,
    },
)
LENGTH = _quantity(
    "m, cm, mm, km, ft or in",
    {
        "m metre metres meter meters": 1,
        "dm": 0.1,
        "cm centimetre centimetres centimeter centimeters": 0.01,
        "mm millimetre millimetres millimeter millimeters": 0.001,
        "km kilometres kilometers": 1000,
        "ft foot feet": 0.3048,
        "in inch inches": 0.0254,
    },
)
ANGLE = _quantity("deg or rad", {"rad rads radian radians": 1, "mrad": 1e-3, "deg degs degree degrees": DEGREE})
ANGULAR_RATE = _quantity("rad/s or deg/s", {"rad/s rad/sec rads-1 radps": 1, "deg/s deg/sec degs-1 dps": DEGREE})
ACCELERATION = _quantity(
    "m/s^2 or g", {"m/s2 m/s/s m/sec2 ms-2 mps2": 1, "g": _STANDARD_GRAVITY, "mg": _STANDARD_GRAVITY / 1000}
)

_UNITS = {unit for quantity in (TIME, LENGTH, ANGLE, ANGULAR_RATE, ACCELERATION) for unit in quantity.units}
BRACKETS = re.compile(r" *[(\[{]([^()\[\]{}]*)[)\]}]")
# What stands in brackets and says nothing of the unit.
_REMARK = re.compile(
    r"-?|\d|n/?a|utc|gpst?|gmt|unix|posix|epoch|iso.*|y{4}.*|wgs.?84|msl|ellipsoid(al)?|enu|utm|east|north|up|world|map|local"
)
# Of a matrix or a quaternion, as in Mat[1][2] and q[0].
_INDICES = re.compile(r"(\[\d\]){2}|(?:(?<=\bq)|(?<=quat)|(?<=covariance))\[\d+\]", re.IGNORECASE)
_SYMBOLS = str.maketrans({"µ": "u", "\N{GREEK SMALL LETTER MU}": "u", "°": "deg", "º": "deg", "²": "2", "^": ""})


class Heading(NamedTuple):
    """``Host Time (ms)``, ``hostTime_ms`` and ``host-time/ms`` all have the name ``host_time`` and the unit ``ms``."""

    text: str
    name: str
    unit: str

    def size(self, quantity: Quantity, where: object) -> float | None:
        """Of the unit, if the heading states one."""
        if self.unit and self.unit not in quantity.units:
            raise InputError(f"{where}: the unit of '{self.text}' is not known for it. Use {quantity.examples}.")
        return quantity.units.get(self.unit)


def parse_heading(text: str) -> Heading:
    plain = _INDICES.sub(lambda match: re.sub(r"\D", "_", match[0]), text.translate(_SYMBOLS))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", BRACKETS.sub(" ", plain))
    words = re.findall(r"[^\W_]+", spaced.lower())
    unit = next(filter(None, map(_unit_in, BRACKETS.findall(plain))), "")
    if words and words[-1] in _UNITS:
        unit = unit or words[-1]
        words = words[:-1] or words
        if len(words) > 1 and words[-1] == "in":
            words.pop()
    return Heading(text, "_".join(words), unit)


def is_unit(text: str) -> bool:
    """Whether a cell could stand in a row of units under the headings."""
    unit = _unit_in(text.translate(_SYMBOLS).strip("()[]{} "))
    return not unit or unit in _UNITS


def _unit_in(bracketed: str) -> str:
    """Text that is no known unit and no mere remark is kept, so that whoever needs the column can refuse it."""
    text = bracketed.lower().strip()
    candidates = [text.replace(" ", ""), re.sub("[ .*·]", "", text), *re.split(r"[\s,;]+", text.removeprefix("in "))]
    known = next((candidate for candidate in candidates if candidate in _UNITS), None)
    return known or ("" if _REMARK.fullmatch(text) else text)
