"""What each image shows of a map's voxels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Bools, Floats, Image, Ints
from rigcal.fusion.colouring import view_merit
from rigcal.fusion.visibility import Shot, Sighting

# Weights go as this power of the pixels to the metre, so that the nearest few views decide and the map stays sharp.
_SHARPNESS = 3
# Even a grazing view counts this much, since the normals of leaves and poles mean little.
_GRAZING_WEIGHT = 0.1
# A scan's own sighting keeps no margin around what stands in front. It decides only where no image confirms a voxel.
_UNCONFIRMED_WEIGHT = 1e-4


@dataclass(frozen=True, eq=False)
class ColourSamples:
    """One image's red, green and blue at the voxels ``keys``. ``radii`` are 0 on its axis and about 1 in a corner."""

    keys: Ints
    rgb: Image
    radii: Floats
    weights: Floats

    def select(self, which: Bools | Ints) -> ColourSamples:
        return ColourSamples(*(values[which] for values in vars(self).values()))


def joined_samples(parts: Sequence[ColourSamples]) -> ColourSamples:
    """One sample a voxel, in the order of the keys. An earlier part's is preferred."""
    whole = ColourSamples(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))
    return whole.select(np.unique(whole.keys, return_index=True)[1])


def scan_samples(shot: Shot, sighting: Sighting, keys: Ints, mapped: Bools) -> ColourSamples:
    """Of the scan that was taken with the image. ``keys`` and ``mapped`` are for each of its points."""
    chosen = np.flatnonzero(sighting.visible & mapped[sighting.indices])
    return _samples(shot, sighting, chosen, keys, _UNCONFIRMED_WEIGHT)


def map_samples(shot: Shot, sighting: Sighting, keys: Ints, normals: Floats) -> ColourSamples:
    """Of a map's points, each with its key and its normal in the shot's outer frame."""
    chosen = np.flatnonzero(sighting.visible)
    lines, facing = sighting.points[chosen], normals[sighting.indices[chosen]] @ shot.frame_from_camera.rotation
    cosines = np.abs(np.einsum("ni,ni->n", lines, facing)) / np.linalg.norm(lines, axis=1)
    return _samples(shot, sighting, chosen, keys, _GRAZING_WEIGHT + cosines)


def _samples(shot: Shot, sighting: Sighting, chosen: Ints, keys: Ints, weights: Floats | float) -> ColourSamples:
    camera = shot.camera
    bgr = shot.image.reshape(-1, 3).take(sighting.cells(shot.image.shape[1])[chosen], axis=0)
    radii = np.linalg.norm(sighting.pixels[chosen] - (camera.cx, camera.cy), axis=1) / np.hypot(*camera.image_size) * 2
    weights = weights * view_merit(shot, sighting.points[chosen]).astype(float) ** _SHARPNESS
    return ColourSamples(keys[sighting.indices[chosen]], bgr[:, ::-1], radii.astype("f4"), weights.astype("f4"))
