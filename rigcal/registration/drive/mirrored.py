"""What a camera saw, flipped left to right. A left-handed cloud fits that, and nothing else does."""

from dataclasses import replace

import numpy as np

from rigcal.registration.drive.camera_observations import CameraObservations, TrackPair
from rigcal.registration.problem.unknowns import lens_of


def mirrored(seen: CameraObservations) -> CameraObservations:
    """The lens is taken to be symmetric about its principal point, which is near enough to recognise a fit by."""
    lens, width = lens_of(seen.camera), seen.camera.image_size[0]
    parameters = lens.parameters.copy()
    parameters[2] = width - 1 - lens.cx
    return replace(
        seen,
        camera=lens.with_parameters(parameters),
        mask=None if seen.mask is None else seen.mask[:, ::-1],
        pairs=[_mirrored_pair(pair, width * seen.scale) for pair in seen.pairs],
        views=[replace(view, grey=np.ascontiguousarray(view.grey[:, ::-1])) for view in seen.views],
    )


def _mirrored_pair(pair: TrackPair, width: float) -> TrackPair:
    pixels = pair.pixels * (-1, 1) + (width - 1, 0)
    return replace(pair, rays=pair.rays * (-1, 1, 1), pixels=pixels, windows=pair.windows[..., ::-1])
