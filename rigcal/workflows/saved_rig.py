"""The rig.yaml of what was saved from live sensors."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.files.in_memory import InMemory
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.description import describe_camera

_SOURCE_KEYS = ("data", "topic", "timestamps", "source", "options")


def file_names(sensors: Iterable[str]) -> dict[str, str]:
    """For each sensor, a name that any file system takes, and that no other sensor has."""
    names: dict[str, str] = {}
    for sensor in sensors:
        name = re.sub(r"[^\w-]", "_", sensor).lower()
        while name in names.values():
            name += "_"
        names[sensor] = name
    return names


def saved_rig(live: Rig, saved: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """``saved`` holds, by sensor, the keys that say where its data now is."""
    document = live.model_dump(exclude_unset=True)
    for name, keys in saved.items():
        kept = {key: value for key, value in document["sensors"][name].items() if key not in _SOURCE_KEYS}
        document["sensors"][name] = kept | {key: value for key, value in keys.items() if value}
    return dict(_as_written(document))


def _as_written(value: Any) -> Any:
    """As YAML can hold it, with paths that lead to the same files from the recording's folder."""
    if isinstance(value, dict):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_written(item) for item in value]
    if isinstance(value, InMemory):
        if isinstance(value.value, Camera) and value.value.model != "windshield":
            return describe_camera(value.value)
        raise InputError(f"{value}: the recording's rig.yaml cannot hold this. Save it to a file, and give the path.")
    return str(value.absolute()) if isinstance(value, Path) else value
