"""A camera's rotation with no guess and no motion: any heading, and the pitch and roll that cars' cameras have.

Upright lines give the pitch and the roll. Scans and images are then laid on a cylinder about the LiDAR's z axis. There
a change of heading is a shift, and so nearly is a small change of pitch, so one cross-correlation scores all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np
from scipy import fft, ndimage

from rigcal.arrays import Floats
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.lidar import elevations_of
from rigcal.registration.drive.camera_observations import CameraObservations, KeyView
from rigcal.registration.drive.hand_eye import best_distinct
from rigcal.registration.drive.scan_edges import depth_edges
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.drive.sweeps import azimuths_of
from rigcal.registration.drive.verticals import pitch_and_roll

_CELL = np.radians(0.75)
_COLUMNS = round(2 * np.pi / _CELL)
_ROWS = 96
# Upright lines give the roll and the pitch to within these.
_ROLLS = np.radians([-1.5, 0, 1.5])
_PITCH_SHIFTS = np.arange(-6, 7)
# Detail is what differs from its surround of so many cells.
_SURROUND = 7
_AXIS_HEADINGS = np.radians([0, 90, 180, 270])
_DISTINCT = np.radians(5)


def search_all_round(seen: CameraObservations, start: SensorState) -> Iterator[list[SensorState]]:
    """The likeliest few rotations, good to about two degrees; and then, for few views, those along the LiDAR's axes."""
    pitch, roll = pitch_and_roll(seen)
    headings = [Transform.from_rpy((roll, pitch, heading)) @ BODY_FROM_OPTICAL for heading in _AXIS_HEADINGS]
    for poses in (_correlated(seen, start, pitch, roll), headings):
        yield [replace(start, pose=Transform.from_parts(pose.rotation, start.pose.translation)) for pose in poses]


def _correlated(seen: CameraObservations, start: SensorState, pitch: float, roll_of_lines: float) -> list[Transform]:
    of_scans = fft.rfft2(_less_what_all_share(np.array([_scan_detail(view) for view in seen.views])))
    zoom = 1 / (_CELL * seen.focal)
    images = _less_what_all_share(np.array([_image_detail(view.grey, zoom) for view in seen.views]))
    channels = np.ascontiguousarray(images.reshape(-1, *images.shape[2:]))
    directions, peaks = _cell_directions(), []
    for roll in roll_of_lines + _ROLLS:
        rotation = (Transform.from_rpy((roll, pitch, 0)) @ BODY_FROM_OPTICAL).rotation
        pixels = (start.optics.project(directions @ rotation) + 0.5) * seen.scale * zoom - 0.5
        table = np.nan_to_num(pixels, nan=-1).astype(np.float32)
        laid = np.array([cv2.remap(channel, table, None, cv2.INTER_LINEAR) for channel in channels])
        of_images = fft.rfft2(laid.reshape(*images.shape[:2], _ROWS, _COLUMNS))
        scores = fft.irfft2((of_scans * of_images.conj()).sum(axis=(0, 1)), (_ROWS, _COLUMNS))[_PITCH_SHIFTS]
        heights = (scores - scores.mean()) / max(scores.std(), np.finfo(float).tiny)
        for row, column in np.argwhere(heights == ndimage.maximum_filter(heights, _SURROUND, mode="wrap")):
            found = Transform.from_rpy((roll, pitch - _PITCH_SHIFTS[row] * _CELL, column * _CELL)) @ BODY_FROM_OPTICAL
            peaks.append((heights[row, column], found))
    return best_distinct(peaks, _DISTINCT)


def _cell_directions() -> Floats:
    """(rows, columns, 3), as points far enough away that glass does not shift them."""
    azimuths, elevations = np.meshgrid(np.arange(_COLUMNS) * _CELL, (np.arange(_ROWS) - _ROWS // 2) * _CELL)
    return 100 * np.dstack(
        [np.cos(elevations) * np.cos(azimuths), np.cos(elevations) * np.sin(azimuths), np.sin(elevations)]
    )


def _less_what_all_share(maps: Floats) -> Floats:
    """The horizon and the vehicle's own body are in every view, and would match each other at many rotations."""
    return maps - maps.mean(axis=0) if len(maps) > 2 else maps


def _scan_detail(view: KeyView) -> Floats:
    """(2, rows, columns): the depth edges, and the reflectance."""
    points = view.scan.measured
    columns = np.rint(azimuths_of(points) / _CELL).astype(int) % _COLUMNS
    rows = np.rint(elevations_of(points) / _CELL).astype(int) + _ROWS // 2
    cells = np.clip(rows, 0, _ROWS - 1) * _COLUMNS + columns
    is_edge = np.zeros(len(points))
    is_edge[depth_edges(points).indices] = 1
    intensity = np.zeros(len(points)) if view.scan.intensity is None else view.scan.intensity
    counts = np.bincount(cells, minlength=_ROWS * _COLUMNS).reshape(_ROWS, _COLUMNS)
    filled = (counts > 0).astype(float)
    details = []
    for values in (is_edge, np.minimum(intensity, np.percentile(intensity, 99))):
        means = np.bincount(cells, values, _ROWS * _COLUMNS).reshape(_ROWS, _COLUMNS) / np.maximum(counts, 1)
        # Along each row only, as each laser has a gain of its own.
        around = [ndimage.uniform_filter1d(one, _SURROUND, axis=1, mode="wrap") for one in (means, filled)]
        details.append(_standardised(filled * (means - around[0] / np.maximum(around[1], 1 / _SURROUND))))
    return np.array(details, np.float32)


def _image_detail(grey: Floats, zoom: float) -> Floats:
    """(2, height, width), with a pixel for each cell: the upright edges, and the grey levels."""
    finer = cv2.resize(grey, None, fx=2 * zoom, fy=2 * zoom, interpolation=cv2.INTER_AREA).astype(np.float32)
    edges = np.sqrt(np.abs(cv2.Sobel(finer, cv2.CV_32F, 1, 0)))
    size = round(grey.shape[1] * zoom), round(grey.shape[0] * zoom)
    coarse = [cv2.resize(one, size, interpolation=cv2.INTER_AREA) for one in (edges, finer)]
    return np.array([_standardised(one - cv2.blur(one, (_SURROUND, 1))) for one in coarse], np.float32)


def _standardised(detail: Floats) -> Floats:
    """No one bright thing may outweigh the rest."""
    return np.tanh(detail / max(2 * float(np.std(detail)), float(np.finfo(np.float32).tiny)))
