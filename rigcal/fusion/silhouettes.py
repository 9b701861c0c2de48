"""Where, between two beams, a surface ends. The scan cannot tell; the image often can."""

import numpy as np

from rigcal.arrays import Floats, Image

# A wrong colour costs more than a missing point, so an edge is put where it has most likely been passed.
CONFIDENCE = 0.9
# Neighbouring scans catch much of what an edge that is put too low lets through.
CONFIDENCE_WITH_NEIGHBOURS = 0.8
_PROBES = 16
# Grey levels by which neighbouring pixels differ for no reason.
_IMAGE_NOISE = 3


def silhouette_shares(image: Image, starts: Floats, ends: Floats, confidence: float) -> Floats:
    """How far along each line of pixels its edge lies, in 0..1, taking an edge as likelier where the colour changes.

    An image that shows nothing there leaves the share at ``confidence``.
    """
    usable = np.isfinite(starts + ends).all(axis=1)
    shares = np.linspace(0, 1, _PROBES + 1, dtype=np.float32)[:, None, None]
    column, row = np.rint(starts[usable] + shares * (ends - starts)[usable]).astype(np.intp).transpose(2, 0, 1)
    height, width = image.shape[:2]
    probed = image.reshape(-1, 3).take(row.clip(0, height - 1) * width + column.clip(0, width - 1), axis=0)
    changes = np.diff(probed.astype(np.float32), axis=0)
    odds = np.cumsum(np.einsum("pec,pec->pe", changes, changes) / 3 + _IMAGE_NOISE**2, axis=0)
    found = np.full(len(starts), confidence, np.float32)
    found[usable] = ((odds < confidence * odds[-1]).sum(axis=0) + 0.5) / _PROBES
    return found
