"""A first rig.yaml, from what a folder or bag holds."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, get_args

from rigcal.errors import InputError
from rigcal.files.atomic import StrPath, write_text
from rigcal.files.outputs import outputs_of
from rigcal.files.yaml_files import dump_yaml
from rigcal.recording.discovery.found import Found, Kind, PassedOver
from rigcal.recording.discovery.in_folders import survey

# No space follows the '#' of a line that is to be used, so that removing the '#' leaves it rightly indented.
_HEADER = """\
# Paths are relative to this file, and lengths are metres unless they name a unit, as in 95 mm.

# For views of a board, describe it here and remove the '#' in front. A drive needs none. 'rigcal board' prints one.
#target:
#  type: chessboard        # or charuco, circles, aprilgrid, holes
#  inner_corners: [7, 5]   # where four squares meet: one fewer than the squares, each way
#  square: 0.095           # measure it on the print
#  size: [0.85, 0.61]      # the board's outer size; optional

# Rename or remove sensors as you like. The first LiDAR is the root of the frame tree.
sensors:
"""
# For a kind of sensor, a key that it often needs, and the line that offers it.
_OFFERS = {
    "camera": ("intrinsics", "#intrinsics: camera.yaml   # optional; else a bag's CameraInfo is used, or a fit"),
    "navigation": ("frame", "#frame: imu   # the frame whose poses these are, unless it is the root"),
    **dict.fromkeys(("imu", "gnss"), ("", "# Only a drive can place it. For views of a board, remove this sensor.")),
}
_LISTED_IN_AN_ERROR = 10


@dataclass(frozen=True)
class InitResult:
    """``sensors`` says, for each sensor's name, what was found; ``passed_over`` says why other things were not used."""

    rig: Path
    sensors: Mapping[str, str]
    passed_over: Mapping[str, str]


@outputs_of("init")
def init(path: StrPath, output: StrPath = ".", *, force: bool = False) -> InitResult:
    """Write ``output``/rig.yaml for the sensors in a folder, bag or capture."""
    data, rig = Path(path), Path(output)
    rig = rig if rig.suffix.lower() in (".yaml", ".yml") else rig / "rig.yaml"
    if not data.exists():
        raise InputError(f"{data}: no such file or folder. Check the path.")
    if rig.exists() and not force:
        raise InputError(f"{rig}: is already there. Choose another folder with -o, or replace it with --force.")
    found, passed_over = survey(data)
    sensors = _named(found)
    unused = [entry for entry in found if not any(entry is used for used in sensors.values())]
    passed_over += [PassedOver(_source(entry), "poses too, and the rig has one source of them") for entry in unused]
    reasons = {entry.what: entry.reason.rstrip(".") for entry in passed_over}
    if not any(sensor.kind in ("lidar", "camera") for sensor in found):
        lines = [f"  passed over {what}: {reason}" for what, reason in reasons.items()][:_LISTED_IN_AN_ERROR]
        problem = f"{data}: found no images, videos, scans, captures or bags with sensors. Check the path."
        raise InputError("\n".join([problem, *lines]))
    write_text(rig, _HEADER + "".join(_entry(name, sensor, rig.parent) for name, sensor in sensors.items()))
    return InitResult(rig, {name: f"{sensor.kind}, {sensor.description}" for name, sensor in sensors.items()}, reasons)


def _source(sensor: Found) -> str:
    return f"{sensor.data}, {sensor.keys['topic']}" if "topic" in sensor.keys else str(sensor.data)


def _named(found: Sequence[Found]) -> dict[str, Found]:
    """LiDARs first, and one source of navigation at most."""
    of_kind = {kind: [entry for entry in found if entry.kind == kind] for kind in get_args(Kind)}
    sensors: dict[str, Found] = {}
    del of_kind["navigation"][1:]
    for sensor in chain(*of_kind.values()):
        names = (sensor.name, *(f"{sensor.name}_{number}" for number in range(2, len(found) + 2)))
        sensors[next(name for name in names if name not in sensors)] = sensor
    return sensors


def _entry(name: str, sensor: Found, folder: Path) -> str:
    keys: dict[str, Any] = {"type": sensor.kind, "data": sensor.data, **sensor.keys}
    keys = {key: _relative(value, folder) if isinstance(value, Path) else value for key, value in keys.items()}
    # A line break in a file's name must not end the comment.
    comment = "".join(letter if letter.isprintable() else "?" for letter in sensor.description)
    text = textwrap.indent(f"# {comment}\n{dump_yaml({name: keys})}", "  ")
    key, offer = _OFFERS.get(sensor.kind, ("", ""))
    return text + (f"    {offer}\n" if offer and key not in keys else "")


def _relative(path: Path, folder: Path) -> str:
    """Data that lies far from rig.yaml is given in full."""
    path = path.parent.resolve() / path.name
    try:
        relative = Path(os.path.relpath(path, folder.resolve()))
    except ValueError:  # on another drive
        return path.as_posix()
    return (relative if relative.parts.count("..") <= 2 else path).as_posix()
