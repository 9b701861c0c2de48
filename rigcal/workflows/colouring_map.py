"""The map of ``colorize``: the scans' pieces are joined, and a second pass then shows the whole to every image."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.atomic import holding_back, write_bytes
from rigcal.files.packed_arrays import PACKING_VERSION, pack_arrays, unpack_arrays
from rigcal.formats.clouds.encoding import encode_cloud
from rigcal.fusion.clouds import Cloud, voxel_map
from rigcal.fusion.colour_samples import ColourSamples, joined_samples, map_samples
from rigcal.fusion.exposure import Exposure, fit_exposures
from rigcal.fusion.map_colours import blended, surface_normals
from rigcal.fusion.visibility import project_confirmed
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import voxel_keys
from rigcal.progress import track
from rigcal.recording.synced_frames import CalibratedRecording
from rigcal.sync.pairing import Group
from rigcal.workflows.batch import Product, run_batch
from rigcal.workflows.batch_folder import RESUME_FOLDER, BatchFolder, Receipt
from rigcal.workflows.colouring_job import ColouringJob, pieces_of, unpack_cloud

# The map waits on disk in cubes of this many metres, so that a worker reads only what its cameras face.
_TILE = 16.0
_TILE_RADIUS = _TILE * np.sqrt(3) / 2
# An image is shown the tiles whose centres are within this many metres. Further points have only their own scan's.
_MAX_RANGE = 45.0
# An image adds little until its camera has moved so many metres, or turned so far, or traffic has had these seconds.
_VIEW_SPACING = 1.5
_VIEW_ROTATION = np.radians(10)
_VIEW_SECONDS = 1.0


def write_map(
    job: ColouringJob, groups: Sequence[Group], receipts: Sequence[Receipt], folder: BatchFolder, scheduler: str | None
) -> Path:
    """``receipts`` are those of the ``groups``."""
    options = job.options
    assert options.map_voxel
    parts = [path for _, path in pieces_of(receipts, "map", folder.path)]
    if not parts:
        raise InputError(
            "The navigation poses cover none of the scans, so there is no map. Check that the times agree."
        )
    cloud = voxel_map(map(unpack_cloud, track(parts, "Joining the map")), options.map_voxel)
    mapped = [(group, receipt) for group, receipt in zip(groups, receipts, strict=True) if receipt.figures["mapped"]]
    if len(cloud.rgb) and not options.raw_colours:
        second_pass = MapViewJob(job.drive, options.map_voxel, folder.path, *_write_tiles(cloud, folder.path))
        spaced = _spaced([receipt for _, receipt in mapped])
        views = run_batch(second_pass, [mapped[row][0] for row in spaced], folder, "Colouring the map", scheduler)
        images = list(_images([receipt for _, receipt in mapped], dict(zip(spaced, views, strict=True)), folder.path))
        cloud = _recoloured(cloud, options.map_voxel, images, job.drive.cameras)
    if not options.keep_unseen:
        cloud = cloud.select(cloud.seen)
    suffix = "ply" if options.format == "mcap" else options.format
    path = folder.path / f"map.{suffix}"
    write_bytes(path, encode_cloud(cloud.scan, cloud.rgb, suffix, cloud.seen if options.keep_unseen else None))
    return path


@dataclass(frozen=True, eq=False)
class MapViewJob:
    """Finds what each image of a group shows of the map. Each tile has its centre and its file's checksum."""

    drive: CalibratedRecording
    voxel: float
    folder: Path
    centres: Floats
    checksums: np.ndarray

    def settings(self, group: Group) -> Any:
        return self.voxel, self.checksums, PACKING_VERSION

    def make(self, group: Group) -> Product:
        frame = self.drive.synced_frame(group)
        assert frame.world_from_root is not None
        root_from_world, shots = frame.world_from_root.inverse(), list(frame.shots.values())
        centres = root_from_world.apply(self.centres)
        faced = np.any([shot.faces(centres, _TILE_RADIUS) for shot in shots], axis=0)
        near = np.flatnonzero(faced & (np.linalg.norm(centres, axis=1) < _MAX_RANGE))
        tiles = [unpack_arrays(_tile_path(self.folder, number).read_bytes()) for number in near.tolist()]
        points, normals = (
            np.vstack([np.zeros((0, 3), np.float32), *(tile[name] for tile in tiles)]) for name in ("points", "normals")
        )
        keys, normals = voxel_keys(points, self.voxel), normals @ root_from_world.rotation.T.astype(np.float32)
        sightings = project_confirmed(root_from_world.apply(points), normals, list(frame.sweeps.values()), shots)
        name = "-".join(str(group.members.get(sensor, "")) for sensor in self.drive.lidars)
        files, pieces = {}, []
        for (camera, shot), sighting in zip(frame.shots.items(), sightings, strict=True):
            path = f"{RESUME_FOLDER}/views/{name}-{self.drive.cameras.index(camera)}.part"
            files[path] = pack_arrays(vars(map_samples(shot, sighting, keys, normals)))
            pieces.append(("samples", camera, path))
        # The first pass has given this group's warnings.
        return Product(files, {"pieces": pieces}, [])


def _spaced(receipts: Sequence[Receipt]) -> list[int]:
    """The groups that show something new. They are taken from the end, as the last images see the furthest ground."""
    rows: list[int] = []
    latest: dict[tuple[str, ...], tuple[Transform, float]] = {}
    for row, receipt in reversed(list(enumerate(receipts))):
        cameras = tuple(receipt.figures["in_colour"])
        pose, time = Transform(receipt.figures["world_from_root"]), receipt.figures["time"] or 0.0
        if cameras in latest:
            angle, distance = pose.difference(latest[cameras][0])
            if angle < _VIEW_ROTATION and distance < _VIEW_SPACING and abs(time - latest[cameras][1]) < _VIEW_SECONDS:
                continue
        rows.append(row)
        latest[cameras] = pose, time
    return rows[::-1]


def _tile_path(folder: Path, number: int) -> Path:
    return folder / RESUME_FOLDER / "tiles" / f"{number}.part"


def _write_tiles(cloud: Cloud, folder: Path) -> tuple[Floats, np.ndarray]:
    points = cloud.scan.points
    normals, keys = surface_normals(cloud), voxel_keys(points, _TILE)
    order = np.argsort(keys, kind="stable")
    centres, checksums = [], []
    for number, members in enumerate(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)):
        content = pack_arrays({"points": points[members], "normals": normals[members]})
        with holding_back(None):
            write_bytes(_tile_path(folder, number), content)
        centres.append((np.floor(points[members[0]] / _TILE) + 0.5) * _TILE)
        checksums.append(zlib.crc32(content))
    return np.array(centres), np.array(checksums)


@dataclass(frozen=True)
class _Image:
    """The files that hold one image's samples, from both passes."""

    camera: str
    in_colour: bool
    paths: Sequence[Path]

    def read(self) -> ColourSamples:
        return joined_samples([ColourSamples(**unpack_arrays(path.read_bytes())) for path in self.paths])


def _images(scans: Sequence[Receipt], views: Mapping[int, Receipt], folder: Path) -> Iterator[_Image]:
    for row, of_scan in enumerate(scans):
        pieces = list(pieces_of([views[row], of_scan] if row in views else [of_scan], "samples", folder))
        in_colour: Mapping[str, bool] = of_scan.figures["in_colour"]
        for camera in in_colour:
            yield _Image(camera, in_colour[camera], [path for sensor, path in pieces if sensor == camera])


def _recoloured(cloud: Cloud, voxel: float, images: Sequence[_Image], cameras: Sequence[str]) -> Cloud:
    # A mono or thermal camera's levels say nothing of another camera's, so each is fitted by itself.
    families: dict[str | None, list[_Image]] = {}
    for image in images:
        families.setdefault(None if image.in_colour else image.camera, []).append(image)
    exposed: list[tuple[_Image, Exposure]] = []
    for family in families.values():
        samples = (image.read() for image in track(family, "Fitting exposures"))
        exposures = fit_exposures(samples, [cameras.index(image.camera) for image in family])
        exposed += zip(family, exposures, strict=True)
    return blended(cloud, voxel, ((image.read(), exposure) for image, exposure in track(exposed, "Blending")))
