"""A cloud as packed records, which is how PLY, PCD and MCAP all store one."""

import numpy as np

from rigcal.arrays import Bools, Image
from rigcal.models.scan import Scan

# Beyond this many metres from the origin, as in a map in UTM, single precision would lose millimetres.
_SINGLE_PRECISION_RANGE = 8000


def pack(scan: Scan, colours: dict[str, Image], seen: Bools | None = None) -> np.ndarray:
    """x, y and z, then the given colour fields, then whichever of intensity, ring, time and ``seen`` there are."""
    precision = "<f8" if np.abs(scan.points).max(initial=0) > _SINGLE_PRECISION_RANGE else "<f4"
    columns = [(axis, precision, values) for axis, values in zip("xyz", scan.points.T, strict=True)]
    columns += [(name, values.dtype.str, values) for name, values in colours.items()]
    for name, kind, extra in (
        ("intensity", "<f4", scan.intensity),
        ("ring", "<u2", scan.ring),
        ("time", "<f8", scan.time),
        ("seen", "u1", seen),
    ):
        if extra is not None:
            columns.append((name, kind, extra))
    records = np.empty(len(scan), [(name, kind) for name, kind, _ in columns])
    for name, _, values in columns:
        records[name] = values
    return records
