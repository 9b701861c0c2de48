"""What the detectors hand to the solvers.

A board's frame has its origin at the pattern's centre, x right and y down as seen from the front, and z into the board.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.transform import Transform


@dataclass(frozen=True, eq=False)
class BoardInImage:
    """``pixels[i]`` is where the board's point ``ids[i]`` was seen.

    ``dark_square`` holds the ids of two opposite corners of a square that looked dark, where the ids leave that open.
    """

    ids: Ints
    pixels: Floats
    dark_square: Ints = field(default_factory=lambda: np.zeros(0, int))

    def only(self, chosen: Bools | Ints) -> BoardInImage:
        return replace(self, ids=self.ids[chosen], pixels=self.pixels[chosen])

    def relabelled(self, new_ids: Ints) -> BoardInImage:
        return replace(self, ids=new_ids[self.ids], dark_square=new_ids[self.dark_square])


@dataclass(frozen=True, eq=False)
class BoardInScan:
    """One flat thing in a scan that may be the board. Everything is in the LiDAR's frame.

    ``lidar_from_outline`` is the fitted template's pose: origin at the outline's centre, ``size`` along x and y, z away
    from the LiDAR. It is known only up to the outline's symmetry.

    ``edge_rays`` are unit directions at which the beam is judged to cross an edge: half a firing step past the last
    return on the board. ``edge_steps`` is that whole step, outwards, as a difference of unit directions; the true
    crossing lies anywhere along it. ``edge_holes`` indexes the hole whose rim is crossed; -1 is the outline.

    ``shades`` has a number for each point, from zero for ink to one for paper. ``lost_rays`` are those within the
    outline that gave no return. ``spin_axis`` is zero where the returns lie on no scan lines.
    """

    points: Floats
    edge_rays: Floats
    edge_steps: Floats
    edge_holes: Ints
    lidar_from_outline: Transform
    size: tuple[float, float]
    # RMS distance of the edge points from the template, in metres.
    misfit: float
    # For a moving board: the seconds from the view's image until the beam crossed it.
    lag: float = 0
    shades: Floats = field(default_factory=lambda: np.zeros(0))
    lost_rays: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    spin_axis: Floats = field(default_factory=lambda: np.zeros(3))

    @property
    def edge_points(self) -> Floats:
        """Where the edge rays meet the plane of the board's own points."""
        normal = self.lidar_from_outline.rotation[:, 2]
        return self.edge_rays * (self.lidar_from_outline.translation @ normal / (self.edge_rays @ normal))[:, None]


@dataclass(frozen=True, eq=False)
class View:
    """One board in one pose, and what each sensor made of it. ``board`` indexes the rig's boards."""

    name: str
    board: int
    images: Mapping[str, BoardInImage] = field(default_factory=dict)
    # The candidates of each LiDAR's scan, best first.
    scans: Mapping[str, Sequence[BoardInScan]] = field(default_factory=dict)
    motion: Motion | None = None


@dataclass(frozen=True)
class Dropped:
    """What one sensor saw of a view was not used. ``reason`` is a phrase for people."""

    view: str
    sensor: str
    reason: str


@dataclass(frozen=True, eq=False)
class Motion:
    """How a board moved as ``camera`` took its image: steps (see ``retract``) a second, in that camera's frame."""

    camera: str
    velocity: Floats
    acceleration: Floats
