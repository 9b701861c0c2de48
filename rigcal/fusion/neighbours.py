"""What the scans before and after one show of the gaps between its beams.

From other places along the road the beams cross each thing at other heights. One that passes shows where a surface has
ended, and one that stops shows a surface that the scan itself missed. Neither counts where something has moved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.fusion.beams import Beams
from rigcal.geometry.transform import Transform

# Metres along a beam. A return this close to a place is on the same surface.
_SAME_SURFACE = 0.5
# One this far beyond has gone through the place.
_GONE_THROUGH = 1.0
# One this far beyond has cleared the whole object, and not just met a part that is set back, as a cabin from a bonnet.
_CLEARED = 3.0
# Two beams below this elevation have both met the road if the line between their returns is this level.
_ROAD_ELEVATION = np.radians(-2)
_ROAD_SLOPE = 0.03
# Metres above the road from which a return is no part of it.
_GROUND_CLEARANCE = 0.1


@dataclass(frozen=True, eq=False)
class PlacedScan:
    beams: Beams
    scan_from_lidar: Transform

    def polar(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Azimuth, elevation and range of (3, N) places, as this scan saw them."""
        return self.beams.polar(_transformed(self.scan_from_lidar, rows))

    def votes(self, rows: Floats) -> Ints:
        """For each place: 1 where this scan finds a surface, -1 where it sees through, and 0 where it cannot tell."""
        azimuths, elevations, ranges = self.polar(rows)
        beams = self.beams.bracket(azimuths, elevations)
        overshoots = beams.ranges - ranges
        found = (np.abs(overshoots) < _SAME_SURFACE).any(axis=0)
        # With one beam gone through, no return from the other is the sky.
        through = (overshoots > _GONE_THROUGH).any(axis=0) & ~(overshoots <= _GONE_THROUGH).any(axis=0)
        # The road under a place must not vouch for a car that has left it.
        lower, upper = beams.ranges * np.sin(beams.elevations)
        level = np.abs(upper - lower) < _ROAD_SLOPE * (beams.ranges[1] - beams.ranges[0])
        raised = ranges * np.sin(elevations) > lower + _GROUND_CLEARANCE
        bare_road = level & raised & (beams.elevations[1] < _ROAD_ELEVATION)
        return np.where(through | bare_road, -1, found)

    def crossings(self, rows: Floats) -> tuple[Floats, Floats]:
        """(2, N), for the beams below and above each place: how high they pass, and how far beyond it they ran."""
        azimuths, elevations, ranges = self.polar(rows)
        beams = self.beams.bracket(azimuths, elevations)
        heights = (beams.elevations - elevations) * (ranges / np.cos(elevations))
        return heights, beams.ranges - ranges - heights * np.sin(elevations)


class Neighbourhood:
    """A sweep's ``central`` scan and ``others`` of its LiDAR. Places are (3, N), in the deskewed sweep's frame."""

    def __init__(self, central: PlacedScan, others: Sequence[PlacedScan]) -> None:
        self._central, self._others = central, others

    @cached_property
    def returns(self) -> Floats:
        """The points of all the other scans."""
        return np.hstack([_transformed(other.scan_from_lidar.inverse(), other.beams.rows) for other in self._others])

    def free_from(self, bases: Floats, rises: Floats | float) -> Floats:
        """The share of each rise or drop, from a point on a surface, at which a beam has got past. At most 1."""
        shares = np.ones(bases.shape[1], np.float32)
        votes = np.zeros(bases.shape[1], int)
        for other in self._others:
            heights, overshoots = other.crossings(bases)
            crossings = heights / rises
            # A beam that passes on the surface's own side of the base shows that it was not there at that time.
            absent = ((crossings <= 0) & (overshoots > _SAME_SURFACE)).any(axis=0)
            passing = (crossings > 0) & (overshoots > _CLEARED) & ~absent
            np.minimum(shares, np.where(passing, crossings, 1).min(axis=0), out=shares)
            present = ((crossings <= 0) & (np.abs(overshoots) < _SAME_SURFACE)).any(axis=0)
            votes += present.astype(int) - absent
        # Where most scans miss the surface it moves, and the others' beams did not pass it where it is now.
        return np.where(votes >= 0, shares, 1)

    def are_static(self, returns: Floats) -> Bools:
        """Which of the other scans' points are still there at the sweep's time.

        The sweep must not see through them, and more scans must find a surface there than see through it.
        """
        central_votes = self._central.votes(returns)
        static = central_votes >= 0
        doubtful = returns[:, static]
        votes = central_votes[static] + sum(other.votes(doubtful) for other in self._others)
        # Each point has the vote of the scan that it came from, which is no witness.
        static[static] = votes > 1
        return static


def _transformed(pose: Transform, rows: Floats) -> Floats:
    matrix = pose.matrix.astype(np.float32)
    return matrix[:3, :3] @ rows + matrix[:3, 3:]
