"""Numbers as people write them: ``25 mm``, ``90 deg``, ``8x5``, ``850 x 610 mm``."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator

_METRES = {"m": 1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "inch": 0.0254, "inches": 0.0254, '"': 0.0254, "ft": 0.3048}
_METRES |= {
    f"{prefix}{word}": _METRES[short]
    for prefix, short in (("", "m"), ("centi", "cm"), ("milli", "mm"))
    for word in ("metre", "metres", "meter", "meters")
}
_DEGREES = {"deg": 1, "degree": 1, "degrees": 1, "\N{DEGREE SIGN}": 1, "rad": 180 / math.pi}
_NUMBER = r"[-+]?(?:\d{1,30}(?:[.,]\d{0,30})?|\.\d{1,30})(?:e[-+]?\d{1,2})?"
_UNIT = r"[^\d\s.,+-]+?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*({_UNIT})")
_PAIR = re.compile(rf"({_NUMBER})\s*({_UNIT})??\s*(?:[x*\N{{MULTIPLICATION SIGN}}]|by)\s*({_NUMBER})\s*({_UNIT})?")


def _in_units(factors: Mapping[str, float], usual: str) -> BeforeValidator:
    def convert(given: Any) -> Any:
        match = _QUANTITY.fullmatch(given.strip().lower()) if isinstance(given, str) else None
        if match is None:
            return given
        if match[2] not in factors:
            raise ValueError(f"'{given}' has a unit that does not fit here. Use {usual}.")
        if "," in match[1]:
            raise ValueError(f"'{given}' has a comma. Write decimals with a point.")
        # In decimals, 95 mm is exactly what 0.095 is.
        return float(Decimal(match[1]) * Decimal(str(factors[match[2]])))

    return BeforeValidator(convert)


def split_pair(given: Any) -> Any:
    """The two sides of ``AxB``, each with its own unit or else the one at the end. Anything else is left as it is."""
    text = given[0] if isinstance(given, list) and len(given) == 1 else given
    match = _PAIR.fullmatch(text.strip().lower()) if isinstance(text, str) else None
    if match is None:
        return given
    first, first_unit, second, second_unit = (re.sub("^(px|pixels)$", "", part) for part in match.groups(""))
    return [first + (first_unit or second_unit), second + (second_unit or first_unit)]


AsPair = BeforeValidator(split_pair)
InMetres = _in_units(_METRES, "m, cm, mm, in or ft")
Metres = Annotated[float, InMetres]
Degrees = Annotated[float, _in_units(_DEGREES, "deg or rad")]
