"""Where scans' points fall in cameras' images, and which of them each camera really sees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from rigcal.arrays import Bools, Floats, Image, Ints, unit
from rigcal.fusion.beams import MIN_RANGE
from rigcal.fusion.gap_occlusion import behind_returns, on_unseen_roofs
from rigcal.fusion.neighbours import Neighbourhood
from rigcal.fusion.occlusion import DepthBuffer, hidden_by_neighbour_boxes
from rigcal.fusion.silhouettes import CONFIDENCE, CONFIDENCE_WITH_NEIGHBOURS, silhouette_shares
from rigcal.fusion.surface import Surface, rebuild_surface
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera, pixel_grid

Occlusion = Literal["footprint", "box", "none"]
# A point this far outside the image may still be the edge of something inside it.
_VIEW_MARGIN = np.radians(3)
# A flatter view of a map's surface smears a pixel over metres, and is within the error of its normal.
_LEAST_GRAZING_ANGLE = np.radians(4)


@dataclass(frozen=True, eq=False)
class Sweep:
    """One LiDAR's (N, 3) points as ``measured``, and ``moved`` to one instant, at which it has ``frame_from_lidar``.

    On a drive, its ``neighbourhood`` shows what lies between its beams.
    """

    measured: Floats
    moved: Floats
    frame_from_lidar: Transform
    neighbourhood: Neighbourhood | None = None


@dataclass(frozen=True, eq=False)
class Shot:
    """One camera's 8-bit blue-green-red image. ``mask`` is false where it shows the vehicle itself.

    ``readout_motion`` is the rotation vector and translation of the camera, along its own axes, while a rolling shutter
    reads from the top row to the bottom. The pose is that of the middle row.
    """

    camera: Camera
    frame_from_camera: Transform
    image: Image
    in_colour: bool = True
    mask: Bools | None = None
    readout_motion: Floats | None = None

    def faces(self, centres: Floats, radius: float) -> Bools:
        """Whether any part of the balls around (N, 3) centres may be in view."""
        lines = self.frame_from_camera.inverse().apply(centres)
        distances = np.maximum(np.linalg.norm(lines, axis=1), radius)
        widths = np.where(distances > radius, np.arcsin(radius / distances), np.pi)
        return np.arccos(lines[:, 2] / distances) < _view_angle(self.camera) + widths


@dataclass(frozen=True, eq=False)
class Sighting:
    """The points of one sweep that fall in one image: their indices, places in the camera's frame, and pixels."""

    indices: Ints
    points: Floats
    pixels: Floats
    visible: Bools

    def cells(self, width: int) -> Ints:
        """Each point's pixel, counted row by row."""
        column, row = (self.pixels.T + 0.5).astype(np.intp)
        return row * width + column


def project_visible(
    sweeps: Sequence[Sweep], shots: Sequence[Shot], occlusion: Occlusion = "footprint", box_depth: float = 0.5
) -> list[list[Sighting]]:
    """For each shot, its sighting of each sweep. What one LiDAR saw may hide another's points."""
    nearby = [_Nearby(sweep, shots) for sweep in sweeps]
    surfaces = [near.surface() if occlusion == "footprint" else None for near in nearby]
    all_sightings = []
    for index, shot in enumerate(shots):
        sightings = [near.project(index) for near in nearby]
        if occlusion == "box":
            _hide_by_boxes(sightings, box_depth)
        for near, surface in zip(nearby, surfaces, strict=True):
            if surface is not None and near.in_view[index].any():
                near.hide(nearby, sightings, surface, index)
                near.hide_by_neighbours(nearby, sightings, surface.step, index)
        for sighting in sightings:
            _hide_masked(sighting, shot)
        all_sightings.append(sightings)
    return all_sightings


def project_confirmed(
    points: Floats, normals: Floats, sweeps: Sequence[Sweep], shots: Sequence[Shot]
) -> list[Sighting]:
    """Each shot's sighting of a map's points, which are in the shots' outer frame.

    A point is visible only if a sweep of that instant finds its surface, and none finds anything in front of it. So
    neither passing traffic nor what the LiDAR missed can lend it a colour.
    """
    of_map, nearby = _Nearby(Sweep(points, points, Transform()), shots), [_Nearby(sweep, shots) for sweep in sweeps]
    surfaces = [near.surface() for near in nearby]
    sightings = [of_map.project(index) for index in range(len(shots))]
    for index, (shot, sighting) in enumerate(zip(shots, sightings, strict=True)):
        facing = normals[sighting.indices] @ shot.frame_from_camera.rotation.astype(np.float32)
        found, blocked = np.zeros((2, len(facing)), bool)
        for near, surface in zip(nearby, surfaces, strict=True):
            if surface is not None and near.in_view[index].any():
                on_surface, behind = near.compare(surface, index, sighting.points, facing)
                found |= on_surface
                blocked |= behind
        # The far side of a thin wall is within any tolerance of the near side.
        is_faced = -np.einsum("ni,ni->n", facing, unit(sighting.points)) > np.sin(_LEAST_GRAZING_ANGLE)
        sighting.visible[:] = found & ~blocked & is_faced
        _hide_masked(sighting, shot)
    return sightings


def _hide_masked(sighting: Sighting, shot: Shot) -> None:
    if shot.mask is not None:
        sighting.visible[:] &= shot.mask.reshape(-1)[sighting.cells(shot.mask.shape[1])]


class _Nearby:
    """The part of a sweep that lies in or near any camera's view. The rest costs no more work."""

    def __init__(self, sweep: Sweep, shots: Sequence[Shot]) -> None:
        self._sweep, self._shots = sweep, shots
        self._lidar_from_cameras = [sweep.frame_from_lidar.inverse() @ shot.frame_from_camera for shot in shots]
        self._camera_from_lidars = [pose.inverse() for pose in self._lidar_from_cameras]
        rows = np.ascontiguousarray(sweep.moved.T, np.float32)
        squared = np.einsum("in,in->n", rows, rows)
        in_view = [
            _in_cone(rows, squared, pose, _view_angle(shot.camera))
            for shot, pose in zip(shots, self._lidar_from_cameras, strict=True)
        ]
        self._indices = np.flatnonzero(np.any(in_view, axis=0) & (squared > MIN_RANGE**2))
        self._rows = rows.take(self._indices, axis=1)
        self.in_view = [inside.take(self._indices) for inside in in_view]

    def surface(self) -> Surface | None:
        if not len(self._indices):
            return None
        if self._sweep.measured is self._sweep.moved:
            measured = self._rows
        else:
            measured = np.ascontiguousarray(self._sweep.measured.take(self._indices, axis=0).T, np.float32)
        surface = rebuild_surface(measured)
        if neighbourhood := self._sweep.neighbourhood:
            bases = self._rows.take(surface.samples[surface.edges], axis=1)
            return replace(surface, limits=neighbourhood.free_from(bases, surface.overhangs[2]))
        return surface

    def project(self, index: int) -> Sighting:
        camera, near = self._shots[index].camera, np.flatnonzero(self.in_view[index])
        camera_from_lidar = self._camera_from_lidars[index]
        rows = camera_from_lidar.rotation @ self._rows.take(near, axis=1) + camera_from_lidar.translation[:, None]
        pixels = camera.project(rows.T)
        if (motion := self._shots[index].readout_motion) is not None:
            shares = np.nan_to_num((pixels[:, 1:] + 0.5) / camera.image_size[1] - 0.5)
            pixels = camera.project(rows.T - shares * (np.cross(motion[:3], rows.T) + motion[3:]))
        inside = np.flatnonzero(camera.contains(pixels))
        points, visible = rows.take(inside, axis=1).astype(np.float32).T, np.ones(len(inside), bool)
        return Sighting(self._indices[near[inside]], points, pixels.take(inside, axis=0), visible)

    def lidar_place(self, index: int, sighting: Sighting) -> Floats:
        """Where, in a camera's frame, the LiDAR was as it measured what that camera sees."""
        some = sighting.indices[::64]
        drift = (self._sweep.moved[some] - self._sweep.measured[some]).sum(axis=0) / max(len(some), 1)
        return self._camera_from_lidars[index].apply(drift)

    def hide(self, nearby: Sequence[_Nearby], sightings: Sequence[Sighting], surface: Surface, index: int) -> None:
        shot, pose = self._shots[index], self._lidar_from_cameras[index].matrix.astype(np.float32)
        lines, rotation = self._rows - pose[:3, 3:], pose[:3, :3]
        bases = lines.take(surface.samples[surface.edges], axis=1)
        starts, ends = shot.camera.project(np.array([bases.T @ rotation, (bases + surface.overhangs).T @ rotation]))
        confidence = CONFIDENCE_WITH_NEIGHBOURS if self._sweep.neighbourhood else CONFIDENCE
        shares = np.minimum(silhouette_shares(shot.image, starts, ends, confidence), surface.limits)
        buffer = DepthBuffer(surface, lines, self.in_view[index], shares)
        for near, sighting in zip(nearby, sightings, strict=True):
            baseline = rotation @ near.lidar_place(index, sighting).astype(np.float32)
            sighting.visible[:] &= ~buffer.hides(rotation @ sighting.points.T, baseline)

    def compare(self, surface: Surface, index: int, points: Floats, normals: Floats) -> tuple[Bools, Bools]:
        """``DepthBuffer.compare`` for points in a camera's frame, with every edge drawn as far as it may reach."""
        pose = self._lidar_from_cameras[index].matrix.astype(np.float32)
        buffer = DepthBuffer(surface, self._rows - pose[:3, 3:], self.in_view[index], 1.0)
        return buffer.compare(pose[:3, :3] @ points.T, pose[:3, :3] @ normals.T)

    def hide_by_neighbours(
        self, nearby: Sequence[_Nearby], sightings: Sequence[Sighting], step: float, index: int
    ) -> None:
        if (neighbourhood := self._sweep.neighbourhood) is None:
            return
        pose = self._lidar_from_cameras[index]
        returns = neighbourhood.returns
        squared = np.einsum("in,in->n", returns, returns)
        returns = returns.compress(_in_cone(returns, squared, pose, _view_angle(self._shots[index].camera)), axis=1)
        eye = pose.translation.astype(np.float32)
        for near, sighting in zip(nearby, sightings, strict=True):
            seen = np.flatnonzero(sighting.visible)
            points = pose.apply(sighting.points[seen]).T.astype(np.float32)
            lidar = pose.apply(near.lidar_place(index, sighting))
            hidden = behind_returns(neighbourhood, returns, points, eye, lidar, step)
            if near is self:
                hidden |= on_unseen_roofs(neighbourhood, points, eye)
            sighting.visible[seen[hidden]] = False


def _in_cone(rows: Floats, squared: Floats, lidar_from_camera: Transform, angle: float) -> Bools:
    eye, axis = lidar_from_camera.translation, lidar_from_camera.rotation[:, 2]
    along, towards = np.array([axis, -2 * eye], np.float32) @ rows
    towards += squared + float(eye @ eye)
    return along - float(axis @ eye) >= float(np.cos(angle)) * np.sqrt(np.abs(towards))


@lru_cache(maxsize=64)
def _view_angle(camera: Camera) -> float:
    cosines = camera.unproject(pixel_grid(camera.image_size, 9))[..., 2]
    widest = camera.max_angle if np.isnan(cosines).any() else np.arccos(cosines.min())
    return float(min(widest + _VIEW_MARGIN, np.pi))


def _hide_by_boxes(sightings: Sequence[Sighting], box_depth: float) -> None:
    pixels = np.concatenate([sighting.pixels for sighting in sightings])
    depths = np.concatenate([np.linalg.norm(sighting.points, axis=1) for sighting in sightings])
    hidden = hidden_by_neighbour_boxes(pixels, depths, box_depth)
    parts = np.split(hidden, np.cumsum([len(sighting.indices) for sighting in sightings]))
    for sighting, part in zip(sightings, parts, strict=False):
        sighting.visible[:] = ~part
