"""Each point takes its colour from the best camera that sees it."""

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.fusion.visibility import Shot, Sighting

# Any view in colour beats any in grey.
_COLOUR_BONUS = 1e6


def best_colours(count: int, shots: Sequence[Shot], sightings: Sequence[Sighting]) -> tuple[Ints, Image]:
    """Which of a sweep's ``count`` points are seen, and their red, green and blue. Each shot has one sighting."""
    best, source = np.zeros(count, np.float32), np.empty(count, np.intp)
    palettes, used = [], 0
    for shot, sighting in zip(shots, sightings, strict=True):
        merit = view_merit(shot, sighting.points)
        better = np.flatnonzero(sighting.visible & (merit > best[sighting.indices]))
        chosen = sighting.indices[better]
        best[chosen], source[chosen] = merit[better], np.arange(used, used + len(better))
        palettes.append(shot.image.reshape(-1, 3).take(sighting.cells(shot.image.shape[1])[better], axis=0))
        used += len(better)
    seen = np.flatnonzero(best > 0)
    return seen, np.concatenate(palettes).take(source[seen], axis=0)[:, ::-1]


def view_merit(shot: Shot, points: Floats) -> Floats:
    """Pixels to the metre at each point, less towards the rim, where lenses and calibrations are worst."""
    x, y, z = points.T
    nearness = 1 / np.sqrt(x * x + y * y + z * z)
    return float(shot.camera.fx * (_COLOUR_BONUS if shot.in_colour else 1)) * nearness * (1.01 + z * nearness) ** 2
