"""What a Python caller gives where rig.yaml names a file."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigcal.errors import InputError


class InMemory:
    """A ``value`` that stands in for a file. As text it is its key in the rig, which names it in messages."""

    def __init__(self, value: Any, key: str) -> None:
        self.value, self._key = value, key

    def __str__(self) -> str:
        return self._key


def numeric_array(value: Any, where: object, cure: str) -> NDArray[Any]:
    """The value as an array of real numbers, without a copy if it is one."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = None
    if array is None or array.dtype.kind not in "buif":
        raise InputError(f"{where}: this {type(value).__name__} is not an array of numbers. {cure}")
    return array
