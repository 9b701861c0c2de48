"""A rig that a Python caller gave as a mapping, brought to the values that rig.yaml would hold."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rigcal.errors import InputError
from rigcal.files.in_memory import InMemory
from rigcal.geometry.transform import Transform

_FILE_KEYS = ("data", "timestamps", "mask", "intrinsics")
_POSE_KEYS = ("guess", "origin")


def as_document(rig: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever stands in for a file is wrapped, and not copied. Its reader checks it."""
    document = {}
    for key, value in rig.items():
        if _spelled(key) == "sensors" and isinstance(value, Mapping):
            document[key] = {name: _sensor(keys, f"sensors.{name}") for name, keys in value.items()}
        else:
            document[key] = as_plain(value)
    return document


def as_plain(value: Any) -> Any:
    """Dicts, lists, text and Python's own numbers, in place of their many look-alikes."""
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, Transform):
        return {"translation": value.translation.tolist(), "rpy_deg": np.degrees(value.rpy).tolist()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _sensor(keys: Any, where: str) -> Any:
    if not isinstance(keys, Mapping):
        raise InputError(f"{where}: expected a mapping. Write {{'type': 'camera', 'data': images}} or the like.")
    return {key: _sensor_value(_spelled(key), value, f"{where}.{key}") for key, value in keys.items()}


def _sensor_value(key: str, value: Any, where: str) -> Any:
    if key in _FILE_KEYS and not isinstance(value, str | os.PathLike | Mapping | None):
        return InMemory(_samples(value, where) if key == "data" else value, where)
    if key in _POSE_KEYS and np.shape(np.array(value, dtype=object)) == (4, 4):
        try:
            return as_plain(Transform(value))
        except (InputError, ValueError, TypeError) as error:
            raise InputError(f"{where}: {error}") from None
    return as_plain(value)


def _samples(data: Any, where: str) -> tuple[Any, ...]:
    """An iterator, such as ``read_scans`` returns, is read to its end, as the samples are needed in any order."""
    is_sequence = isinstance(data, Iterable) or hasattr(data, "__getitem__")
    if not is_sequence or getattr(data, "ndim", 1) == 0:
        raise InputError(f"{where}: a {type(data).__name__} is no sequence. Give a path, or a list of the samples.")
    samples = tuple(data)
    if not samples:
        raise InputError(f"{where}: the sequence is empty. Give it a sample or more; an iterator serves only once.")
    if isinstance(samples[0], str | os.PathLike):
        raise InputError(f"{where}: this is a list of paths. Give their folder or a glob, or the arrays themselves.")
    return samples


def _spelled(key: object) -> str:
    return str(key).strip().lower()
