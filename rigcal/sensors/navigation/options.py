"""What rig.yaml may say of a motion sensor's log, whether that is a table or a bag."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from rigcal.arrays import Floats
from rigcal.config.values import AnyCase
from rigcal.files.headings import ACCELERATION, ANGLE, ANGULAR_RATE, LENGTH, TIME, Quantity, parse_heading
from rigcal.files.schema import Schema
from rigcal.files.times import TimeScale
from rigcal.sensors.bags.clocks import ClockOptions

_QUANTITIES = (TIME, LENGTH, ANGLE, ANGULAR_RATE, ACCELERATION)
HHMMSS = "hhmmss"
# Each letter is followed by its opposite: east, north and up; forward, left and up.
_WORLD_LETTERS = "ewnsud"
_BODY_LETTERS = "fblrud"


def axes_matrix(word: str) -> Floats:
    """It takes a vector along the axes of ``word`` to east, north and up, or to forward, left and up."""
    letters = _WORLD_LETTERS if set(word) <= set(_WORLD_LETTERS) else _BODY_LETTERS
    directions = np.kron(np.eye(3), [1, -1])
    return directions[:, [letters.index(letter) for letter in word]]


def _axes_of(letters: str, example: str) -> AfterValidator:
    def checked(given: str) -> str:
        word = given.strip().lower()
        if not set(word) <= set(letters) or sorted(letters.index(letter) // 2 for letter in word) != [0, 1, 2]:
            raise ValueError(
                f"'{given}' does not say where x, y and z point. Give three of {letters}, as in {example}."
            )
        return word

    return AfterValidator(checked)


class Axes(Schema):
    """Where x, y and z point: for the positions, for the world that the attitudes are in, and for the sensor itself."""

    position: Annotated[str, _axes_of(_WORLD_LETTERS, "ned")] | None = None
    attitude: Annotated[str, _axes_of(_WORLD_LETTERS, "ned")] | None = None
    body: Annotated[str, _axes_of(_BODY_LETTERS, "frd")] | None = None


def _as_axes(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    return {"body": given} if set(given.lower()) & set("fblr") else {"position": given, "attitude": given}


def _as_units(given: Any) -> Any:
    texts = [given] if isinstance(given, str) else list(given.values()) if isinstance(given, dict) else given
    return [parse_heading(f"({text})").unit or text for text in texts] if isinstance(texts, list | tuple) else texts


def _one_for_each_quantity(units: tuple[str, ...]) -> tuple[str, ...]:
    for unit in units:
        if not any(_is_of(unit, quantity) for quantity in _QUANTITIES):
            raise ValueError(f"'{unit}' is no known unit. Use {'; '.join(one.examples for one in _QUANTITIES)}.")
    for quantity in _QUANTITIES:
        if len(alike := [unit for unit in units if _is_of(unit, quantity)]) > 1:
            raise ValueError(f"{' and '.join(alike)} are units of one quantity. Keep one.")
    return units


def _is_of(unit: str, quantity: Quantity) -> bool:
    return unit in quantity.units or (quantity is TIME and unit.startswith(HHMMSS))


class MotionOptions(ClockOptions):
    """``columns`` names every column in order, or maps some names to their headings or numbers. A unit tells its own
    quantity. ``crs`` is the map grid of the positions.
    """

    columns: tuple[str | None, ...] | dict[str, str | None] = ()
    units: Annotated[tuple[str, ...], BeforeValidator(_as_units), AfterValidator(_one_for_each_quantity)] = ()
    time_scale: Annotated[TimeScale, AnyCase] | None = None
    axes: Annotated[Axes, BeforeValidator(_as_axes)] = Axes()
    crs: str | None = None

    def unit_of(self, quantity: Quantity) -> str | None:
        return next((unit for unit in self.units if _is_of(unit, quantity)), None)
