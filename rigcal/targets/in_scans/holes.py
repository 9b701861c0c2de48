"""A board's holes as the scan shows them, with no help from the template."""

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.optim.shape_fits import fit_circle
from rigcal.targets.observations import BoardInScan

# Two scan lines.
MIN_ON_RIM = 4


def measured_holes(candidate: BoardInScan) -> tuple[Ints, Floats, Floats]:
    """Which holes have enough of a rim for a free circle, their (K, 3) centres in the LiDAR's frame, and their radii.

    A radius comes out smaller than the hole's by the width of the beam.
    """
    pose = candidate.lidar_from_outline
    xy = pose.inverse().apply(candidate.edge_points)[:, :2]
    numbers = np.flatnonzero(np.bincount(candidate.edge_holes + 1)[1:] >= MIN_ON_RIM)
    circles = [fit_circle(xy[candidate.edge_holes == number]) for number in numbers]
    centres = np.reshape([(*centre, 0) for centre, _ in circles], (-1, 3))
    return numbers, pose.apply(centres), np.array([radius for _, radius in circles])
