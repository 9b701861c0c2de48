"""How well patches of a scan fit an image, at each of a square of shifts: by depth edges, and by reflectance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from scipy import sparse

from rigcal.arrays import Bools, Floats
from rigcal.features.windows import windows_around
from rigcal.registration.drive.camera_observations import CameraObservations, KeyView
from rigcal.registration.drive.scan_edges import depth_edges
from rigcal.registration.drive.sensor_state import Instants, SensorState

# A patch is a square of the image, this many radians wide, and a band of ranges whose ends differ by this factor.
_PATCH_ANGLE = np.radians(5)
_RANGE_BAND = 1.6
MIN_EDGE_POINTS = 5
MIN_REFLECTANCE_POINTS = 25
# The scan is cut to the camera's view and this much around it, in radians.
_VIEW_MARGIN = np.radians(8)
# A point is hidden if another within this angle is nearer by this factor.
_OCCLUDER_ANGLE = np.radians(0.35)
_OCCLUDER_RATIO = 1.3
# Neighbouring points do not err independently, so each counts as this share of a measurement, up to a limit.
_EDGE_WEIGHT = 0.5
_REFLECTANCE_WEIGHT = 0.25
MAX_PATCH_POINTS = 200
# In pixels: the blur against noise, and the surround that detail is measured against.
_BLUR_PX = 1.0
_SURROUND_PX = 25
# In grey levels: contrast below this is noise, and is not amplified.
_GRADIENT_FLOOR = 1.0
_CONTRAST_FLOOR = 2.0


@dataclass(frozen=True, eq=False)
class PatchScores:
    """``scores`` is (P, S, S): the log-likelihood of each shift, down and right, with no shift in the middle.

    Each patch stands for one point in the world, ``anchors``, which now lands on the camera's ``pixels``.
    ``pixel_size`` is a shift's step, in the camera's pixels.
    """

    anchors: Floats
    pixels: Floats
    scores: Floats
    pixel_size: float


class ViewMatcher:
    """One image and its scan. ``sensor`` need only be near: it picks the part of the scan that is kept."""

    def __init__(self, observations: CameraObservations, view: KeyView, sensor: SensorState) -> None:
        self._observations, self.view = observations, view
        self._instant = Instants([view.submap.path], [view.stamp])
        width, height = observations.camera.image_size
        corners = observations.camera.unproject([[0, 0], [width - 1, 0], [0, height - 1], [width - 1, height - 1]])
        widest = np.nan_to_num(np.arccos(corners[:, 2]), nan=observations.camera.max_angle).max()
        seen = self.in_camera(view.scan.in_world, replace(sensor, readout=0))
        kept = seen[:, 2] > np.cos(min(widest + _VIEW_MARGIN, np.pi)) * np.linalg.norm(seen, axis=1)
        self._measured, self._points = view.scan.measured[kept], view.scan.in_world[kept]
        self._intensity = None if view.scan.intensity is None else view.scan.intensity[kept]

    def in_camera(self, points: Floats, sensor: SensorState) -> Floats:
        pose = self._instant.posed(sensor)
        seen = (points - pose.positions[0]) @ pose.rotations[0]
        if not sensor.readout:
            return seen
        delays = sensor.readout * np.nan_to_num(self._observations.rows(sensor.optics.project(seen))).clip(-1, 1)
        rate, velocity = pose.rates[0] @ pose.rotations[0], pose.velocities[0] @ pose.rotations[0]
        return seen - delays[:, None] * (np.cross(rate, seen) + velocity)

    def edge_scores(self, sensor: SensorState, zoom: float, radius: int) -> PatchScores | None:
        """The sum, over a patch's depth edges, of the image's standardised gradient across each."""
        points, inner = self.edges
        grey = self._image(zoom)
        pixels, ranges, visible = self._projected(points, sensor, zoom, grey)
        points, pixels, ranges = points[visible], pixels[visible], ranges[visible]
        across = np.abs(np.nan_to_num(self._pixels(self.in_camera(inner[visible], sensor), sensor, zoom) - pixels))
        strengths = _edge_strengths(grey)
        upright = across[:, 0] >= across[:, 1]
        windows = np.empty((len(points), (2 * radius + 1) ** 2), np.float32)
        for strength, chosen in zip(strengths, (upright, ~upright), strict=True):
            windows[chosen] = _windows(strength, pixels[chosen], radius)
        members = self._patches(pixels, ranges, zoom, 1 if self._observations.is_sparse else MIN_EDGE_POINTS)
        scores = _EDGE_WEIGHT * (members @ windows)
        return self._scored(members, points, pixels, ranges, scores, sensor, zoom)

    def reflectance_scores(self, sensor: SensorState, zoom: float, radius: int) -> PatchScores | None:
        """-n / 2 log(1 - c^2), where c > 0 is the correlation of the detail in reflectance and in grey level."""
        if self._reflectance is None:
            return None
        grey = self._image(zoom)
        pixels, ranges, visible = self._projected(self._points, sensor, zoom, grey)
        points, pixels, ranges = self._points[visible], pixels[visible], ranges[visible]
        detail = _sparse_detail(self._reflectance[visible], pixels, grey.shape)
        members = self._patches(pixels, ranges, zoom, MIN_REFLECTANCE_POINTS)
        counts = members.sum(axis=1)[:, None]
        windows = _windows(_detail(grey), pixels, radius)
        sums, detail_sums = members @ windows, (members @ detail)[:, None]
        products = (members * detail) @ windows - sums * detail_sums / counts
        spreads = members @ np.square(windows, out=windows) - sums**2 / counts + counts * _CONTRAST_FLOOR**2
        detail_spreads = (members @ detail**2)[:, None] - detail_sums**2 / counts + 1e-4 * counts
        correlations = np.clip(products / np.sqrt(spreads * detail_spreads), 0, 0.95)
        scores = -_REFLECTANCE_WEIGHT / 2 * np.minimum(counts, MAX_PATCH_POINTS) * np.log1p(-(correlations**2))
        return self._scored(members, points, pixels, ranges, scores, sensor, zoom)

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """The edges' points in the world, and those of their neighbours on the same surface."""
        edges = depth_edges(self._measured)
        points, inner = self._points[edges.indices], self._points[edges.inner]
        return points + (points - inner) / 2, inner

    @cached_property
    def _reflectance(self) -> Floats | None:
        """On a scale of its own, where retroreflectors do not outweigh all else."""
        if self._intensity is None or not len(self._intensity):
            return None
        intensity = np.nan_to_num(self._intensity)
        low, high = np.percentile(intensity, [1, 99])
        return np.clip((intensity - low) / (high - low), 0, 1).astype(np.float32) if high > low else None

    def _image(self, zoom: float) -> Floats:
        grey = self.view.grey
        if zoom < 1:
            grey = cv2.resize(grey, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA)
        return np.asarray(cv2.GaussianBlur(grey.astype(np.float32), (0, 0), _BLUR_PX), np.float32)

    def _pixels(self, seen: Floats, sensor: SensorState, zoom: float) -> Floats:
        return (sensor.optics.project(seen) + 0.5) * self._observations.scale * zoom - 0.5

    def _projected(
        self, points: Floats, sensor: SensorState, zoom: float, grey: Floats
    ) -> tuple[Floats, Floats, Bools]:
        seen = self.in_camera(points, sensor)
        pixels, ranges = self._pixels(seen, sensor, zoom), np.linalg.norm(seen, axis=1)
        visible = (pixels > 0).all(axis=1) & (pixels[:, 0] < grey.shape[1] - 1) & (pixels[:, 1] < grey.shape[0] - 1)
        if self._observations.mask is not None:
            columns, rows = (pixels[visible] / (self._observations.scale * zoom)).astype(int).T
            visible[visible] = self._observations.mask[rows, columns] > 0
        cell = _OCCLUDER_ANGLE * self._observations.focal * zoom
        cells = (pixels[visible] / cell).astype(int) @ (1, 1 << 12)
        _, cell_of = np.unique(cells, return_inverse=True)
        nearest = np.full(len(cells), np.inf)
        np.minimum.at(nearest, cell_of, ranges[visible])
        visible[visible] = ranges[visible] < _OCCLUDER_RATIO * nearest[cell_of]
        return pixels, ranges, visible

    def _patches(self, pixels: Floats, ranges: Floats, zoom: float, least: int) -> sparse.csr_array:
        """(P, N), with a one for each point of each patch."""
        cells = (pixels / (_PATCH_ANGLE * self._observations.focal * zoom)).astype(int) @ (1, 1 << 10)
        bands = (np.log(np.maximum(ranges, 1)) / np.log(_RANGE_BAND)).astype(int)
        _, patch_of, counts = np.unique(cells + (bands << 20), return_inverse=True, return_counts=True)
        ones = np.ones(len(pixels), np.float32)
        members = sparse.csr_array((ones, (patch_of, np.arange(len(pixels)))), shape=(len(counts), len(pixels)))
        return members[np.flatnonzero(counts >= least)]

    def _scored(
        self,
        members: sparse.csr_array,
        points: Floats,
        pixels: Floats,
        ranges: Floats,
        scores: Floats,
        sensor: SensorState,
        zoom: float,
    ) -> PatchScores | None:
        if not members.shape[0]:
            return None
        weights = 1 / ranges
        anchors = members @ (points * weights[:, None]) / (members @ weights)[:, None]
        size = 1 / (self._observations.scale * zoom)
        # The windows were cut at whole pixels.
        rounding = members @ (np.rint(pixels) - pixels) / members.sum(axis=1)[:, None]
        landed = sensor.optics.project_unchecked(self.in_camera(anchors, sensor)) + size * rounding
        side = round(np.sqrt(scores.shape[1]))
        return PatchScores(anchors, landed, scores.reshape(-1, side, side).astype(np.float32), size)


def _windows(image: Floats, pixels: Floats, radius: int) -> Floats:
    return windows_around(image, pixels, radius, "symmetric").reshape(len(pixels), (2 * radius + 1) ** 2)


def _surround(image: Floats) -> Floats:
    return np.asarray(cv2.blur(image, (_SURROUND_PX, _SURROUND_PX)), np.float32)


def _detail(grey: Floats) -> Floats:
    return grey - _surround(grey)


def _edge_strengths(grey: Floats) -> list[Floats]:
    """The gradient's size along x and along y, each against its surround, so that foliage gains nothing by it."""
    strengths = []
    for order in ((1, 0), (0, 1)):
        gradient = np.abs(cv2.Sobel(grey, cv2.CV_32F, *order, scale=1 / 8), dtype=np.float32)
        usual = _surround(gradient)
        strengths.append(np.minimum((gradient - usual) / (usual + _GRADIENT_FLOOR), 3))
    return strengths


def _sparse_detail(values: Floats, pixels: Floats, shape: tuple[int, ...]) -> Floats:
    """Each value less the mean of those around it in the image."""
    flat = np.rint(pixels).astype(int) @ (1, shape[1])
    sums, counts = (
        _surround(np.bincount(flat, weights, shape[0] * shape[1]).reshape(shape).astype(np.float32)).ravel()[flat]
        for weights in (values, None)
    )
    return values - sums / counts
