"""A whole scan in colour, to look at."""

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.colouring import best_colours
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.geometry.transform import Transform

_UNSEEN = (84, 104, 140)


def colours_of_scan(points: Floats, frame_from_lidar: Transform, shots: Sequence[Shot]) -> Image:
    """Red, green and blue for each of a standing scan's points. Those that no camera sees are slate blue."""
    rgb = np.full((len(points), 3), _UNSEEN, np.uint8)
    if shots and len(points):
        sightings = project_visible([Sweep(points, points, frame_from_lidar)], shots)
        seen, colours = best_colours(len(points), shots, [sighting for (sighting,) in sightings])
        rgb[seen] = colours
    return rgb
