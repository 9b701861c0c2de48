"""A camera's pitch and roll from the vanishing point of upright lines: poles, and the corners of buildings."""

from __future__ import annotations

import cv2
import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.registration.drive.camera_observations import CameraObservations

# Cars' cameras are pitched and rolled by no more than this.
MAX_TILT = np.radians(28)
_TILT_STEP = np.radians(0.5)
MIN_LENGTH = np.radians(1.2)
# How far an upright thing may lean, as the vehicle does too.
_LEAN = np.radians(1.5)
MAX_LINES = 1500


def pitch_and_roll(seen: CameraObservations) -> tuple[float, float]:
    """In body axes, so a positive pitch looks down. Zero if the images have no lines.

    The plane through a line and the camera's centre holds the line's direction, so its normal is at right angles to it.
    """
    normals, lengths = _line_planes(seen)
    if not len(normals):
        return 0.0, 0.0
    angles = np.arange(-MAX_TILT, MAX_TILT, _TILT_STEP)
    pitches, rolls = (grid.ravel() for grid in np.meshgrid(angles, angles))
    ups = -np.column_stack([np.cos(pitches) * np.sin(rolls), np.cos(pitches) * np.cos(rolls), np.sin(pitches)])
    leans = ups.astype(np.float32) @ (normals.T / _LEAN).astype(np.float32)
    best = np.argmax(np.exp(-(leans**2) / 2) @ lengths)
    return float(pitches[best]), float(rolls[best])


def _line_planes(seen: CameraObservations) -> tuple[Floats, Floats]:
    """The normals and the lengths in radians of the longest lines that could be upright."""
    detector = cv2.createLineSegmentDetector()
    found = [lines.reshape(-1, 2, 2) for view in seen.views if (lines := detector.detect(view.grey)[0]) is not None]
    ends = seen.camera.unproject(seen.unshrunk(np.concatenate([np.zeros((0, 2, 2)), *found])))
    normals = np.nan_to_num(np.cross(ends[:, 0], ends[:, 1]))
    lengths = np.linalg.norm(normals, axis=1)
    could_be_upright = np.abs(normals[:, 1]) < np.sin(np.sqrt(2) * MAX_TILT) * lengths
    kept = np.flatnonzero(could_be_upright & (lengths > MIN_LENGTH))
    kept = kept[np.argsort(-lengths[kept])[:MAX_LINES]]
    return unit(normals[kept]), lengths[kept].astype(np.float32)
