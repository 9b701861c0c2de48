"""One sweep of a LiDAR."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from rigcal.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Scan:
    """(N, 3) finite points in metres, in the LiDAR's frame. A field that the recording lacks is None.

    ``time`` is float64 Unix seconds, one a point.
    """

    points: Floats
    ring: Ints | None = None
    intensity: Floats | None = None
    time: Floats | None = None

    def __len__(self) -> int:
        return len(self.points)

    def select(self, which: Bools | Ints) -> Scan:
        fields: dict[str, Any] = {name: values[which] for name, values in vars(self).items() if values is not None}
        return replace(self, **fields)
