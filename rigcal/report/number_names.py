"""The numbers of report.json, under the names that a reader knows them by."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.report.page import Table

_UNITS = {"deg": "°", "mm": " mm", "ms": " ms", "percent": "%", "px": " px"}
_WORDS = {"focal": "focal length", "readout": "readout time"}
# A LiDAR's axis takes the vehicle's name for it if the two are within this angle.
_ALIGNED = np.radians(25)


def axis_names(forward: Floats | None, is_road: bool) -> dict[str, str]:
    """For the keys of a pose's numbers. ``forward`` is the direction of travel, or of view, along the LiDAR's axes."""
    rotations, translations = [f"rotation about {axis}" for axis in "xyz"], [f"along {axis}" for axis in "xyz"]
    if forward is not None and np.abs(forward[:2]).max() > np.cos(_ALIGNED) * np.linalg.norm(forward):
        order = [0, 1, 2] if abs(forward[0]) > abs(forward[1]) else [1, 0, 2]
        way = "the road" if is_road else "the view"
        for axis, rotation, translation in zip(
            order, ("roll", "pitch", "yaw"), (f"along {way}", f"across {way}", "height"), strict=True
        ):
            rotations[axis], translations[axis] = f"{rotation} (about {'xyz'[axis]})", f"{translation} ({'xyz'[axis]})"
    keys = [f"{kind}_{axis}" for kind in ("rotation", "translation") for axis in "xyz"]
    return dict(zip(keys, rotations + translations, strict=True))


def changes_table(parameters: Mapping[str, Mapping[str, Any]], names: Mapping[str, str], caption: str = "") -> Table:
    """Each key of ``parameters`` ends in its unit. ``names`` are by the rest of the key."""
    rows: list[Sequence[str]] = []
    for key, row in parameters.items():
        stem, _, unit = key.rpartition("_")
        if row["status"] != "fixed":
            name = names.get(stem) or " ".join(_WORDS.get(word, word) for word in stem.split("_"))
            digits, suffix = 3 if unit == "deg" else 2 if unit == "percent" else 1, _UNITS.get(unit, f" {unit}")
            sizes = f"{row['change']:+z.{digits}f}{suffix}", f"{row['sigma']:.{digits}f}{suffix}"
            rows.append((name, *sizes, row["status"]))
    return Table(("number", "change", "sigma", "status"), rows, caption)
