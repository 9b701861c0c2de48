"""What ``colorize`` makes of one group of scans and images."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rigcal.arrays import Bools
from rigcal.files.packed_arrays import PACKING_VERSION, pack_arrays, unpack_arrays
from rigcal.formats.clouds.encoding import encode_cloud
from rigcal.fusion.clouds import Cloud, joined, voxel_winners
from rigcal.fusion.colour_samples import joined_samples, scan_samples
from rigcal.fusion.colouring import best_colours
from rigcal.fusion.pictures import overlay, sparse_depth
from rigcal.fusion.visibility import Occlusion, Sighting, Sweep, project_visible
from rigcal.geometry.voxels import voxel_keys
from rigcal.models.scan import Scan
from rigcal.recording.neighbour_scans import NeighbourScans
from rigcal.recording.synced_frames import CalibratedRecording, SyncedFrame
from rigcal.recording.witness_scans import WitnessScans
from rigcal.sensors.cameras.images import encode_image
from rigcal.sync.pairing import Group
from rigcal.workflows.batch import Product, file_names, require_apart, sample_names
from rigcal.workflows.batch_folder import RESUME_FOLDER, Receipt

OutputFormat = Literal["ply", "pcd", "las", "laz", "mcap"]
# A file: its purpose, the sensor or frame that it belongs to, its path in the output folder, and its content.
Piece = tuple[str, str, str, bytes]


@dataclass(frozen=True)
class ColouringOptions:
    format: OutputFormat
    occlusion: Occlusion
    box_depth: float
    frame: str | None
    overlays: bool
    depth_images: bool
    map_voxel: float | None
    keep_moving: bool
    raw_colours: bool
    keep_unseen: bool


class ColouringJob:
    """Pieces of files that span the whole drive wait in the resume folder; the figures say where."""

    def __init__(self, drive: CalibratedRecording, options: ColouringOptions, folder: Path) -> None:
        self.drive, self.options = drive, options
        sensors = [*drive.lidars, *drive.cameras]
        self.folder_names = dict(zip(sensors, file_names(sensors), strict=True))
        self._names = {lidar: sample_names(drive, lidar) for lidar in drive.lidars}
        clouds = [folder / self._cloud_folder(lidar) for lidar in drive.lidars]
        pictures = [folder / kind / self.folder_names[name] for kind in ("overlays", "depth") for name in drive.cameras]
        require_apart(drive, clouds, drive.lidars)
        require_apart(drive, pictures, drive.cameras)
        neighbours = {lidar: NeighbourScans(drive, lidar) for lidar in drive.lidars if options.occlusion == "footprint"}
        self._neighbours = {lidar: scans for lidar, scans in neighbours.items() if scans.are_useful}
        removes_moving = options.map_voxel and not options.keep_moving
        self._witnesses = {lidar: WitnessScans(drive, lidar) for lidar in drive.lidars if removes_moving}

    def settings(self, group: Group) -> Any:
        names = [self._names[name][index] for name, index in group.members.items() if name in self._names]
        consulted: list[tuple[str, NeighbourScans | WitnessScans]] = [
            *self._neighbours.items(),
            *self._witnesses.items(),
        ]
        neighbours = [
            self.drive.sources(replace(group, members={lidar: index}))
            for lidar, scans in consulted
            if lidar in group.members
            for index in scans.indices(group.members[lidar])
        ]
        return astuple(self.options), self.folder_names, names, neighbours, PACKING_VERSION

    def make(self, group: Group) -> Product:
        synced_frame = self.drive.synced_frame(group)
        figures: dict[str, Any] = dict.fromkeys(("scans", "points", "coloured", "hidden", "moving"), 0)
        figures["pieces"], figures["mapped"] = [], False
        if not (synced_frame.sweeps and synced_frame.shots):
            return Product({}, figures, synced_frame.notes)
        shots = list(synced_frame.shots.values())
        sweeps = [self._with_neighbours(synced_frame, lidar, group.members[lidar]) for lidar in synced_frame.sweeps]
        sightings = project_visible(sweeps, shots, self.options.occlusion, self.options.box_depth)
        clouds = {}
        for (lidar, scan), scan_sightings in zip(synced_frame.scans.items(), zip(*sightings, strict=True), strict=True):
            clouds[lidar] = synced_frame.cloud(lidar, *best_colours(len(scan), shots, scan_sightings))
            _count(figures, len(scan), clouds[lidar].seen.sum(), scan_sightings)
        name = self._name(group, next(iter(clouds)))
        pieces = [*self._clouds(group, clouds), *self._pictures(name, synced_frame, sightings)]
        if self.options.map_voxel and synced_frame.world_from_root:
            moving = {lidar: self._moving(synced_frame, lidar, group.members[lidar]) for lidar in clouds}
            pieces += self._map_pieces(name, synced_frame, clouds, moving, sightings)
            figures["mapped"], figures["moving"] = True, int(sum(flags.sum() for flags in moving.values()))
            figures["in_colour"] = {camera: shot.in_colour for camera, shot in synced_frame.shots.items()}
        figures["time"], figures["pieces"] = synced_frame.time, [piece[:3] for piece in pieces]
        figures["world_from_root"] = synced_frame.world_from_root and synced_frame.world_from_root.matrix.tolist()
        return Product({path: content for _, _, path, content in pieces}, figures, synced_frame.notes)

    def _with_neighbours(self, synced_frame: SyncedFrame, lidar: str, index: int) -> Sweep:
        sweep = synced_frame.sweeps[lidar]
        if lidar not in self._neighbours or synced_frame.world_from_root is None:
            return sweep
        world_from_lidar = synced_frame.world_from_root @ sweep.frame_from_lidar
        return replace(sweep, neighbourhood=self._neighbours[lidar].around(index, world_from_lidar))

    def _moving(self, synced_frame: SyncedFrame, lidar: str, index: int) -> Bools:
        sweep = synced_frame.sweeps[lidar]
        if lidar not in self._witnesses or synced_frame.world_from_root is None:
            return np.zeros(len(sweep.moved), bool)
        return self._witnesses[lidar].moving(index, sweep.moved, synced_frame.world_from_root @ sweep.frame_from_lidar)

    def _map_pieces(
        self,
        name: str,
        synced_frame: SyncedFrame,
        clouds: Mapping[str, Cloud],
        moving: Mapping[str, Bools],
        sightings: Sequence[Sequence[Sighting]],
    ) -> list[Piece]:
        """The group's share of the map, and what each of its images shows of that."""
        options = self.options
        assert options.map_voxel and synced_frame.world_from_root
        in_world = self._merged(clouds, self.drive.calibration.tree.root).moved(synced_frame.world_from_root)
        keys = voxel_keys(in_world.scan.points, options.map_voxel)
        mapped = ~np.concatenate(list(moving.values()))
        if options.raw_colours and not options.keep_unseen:
            mapped &= in_world.seen
        share = in_world.select(np.flatnonzero(mapped)[voxel_winners(in_world.select(mapped), keys[mapped])])
        pieces = [("map", "", f"{RESUME_FOLDER}/map-{name}.part", pack_cloud(share))]
        if options.raw_colours:
            return pieces
        ends = np.cumsum([len(cloud.rgb) for cloud in clouds.values()])[:-1]
        for (camera, shot), seen in zip(synced_frame.shots.items(), sightings, strict=True):
            by_lidar = zip(seen, np.split(keys, ends), np.split(mapped, ends), strict=True)
            samples = joined_samples([scan_samples(shot, *of_lidar) for of_lidar in by_lidar])
            path = f"{RESUME_FOLDER}/samples/{self.folder_names[camera]}/{name}.part"
            pieces.append(("samples", camera, path, pack_arrays(vars(samples))))
        return pieces

    def _clouds(self, group: Group, clouds: Mapping[str, Cloud]) -> list[Piece]:
        frame, kind, keep_unseen = self.options.frame, self.options.format, self.options.keep_unseen
        if not keep_unseen:
            clouds = {lidar: cloud.select(np.flatnonzero(cloud.seen)) for lidar, cloud in clouds.items()}
        if frame:
            placed = {frame: (self._name(group, next(iter(clouds))), self._merged(clouds, frame))}
        else:
            placed = {
                lidar: (self._cloud_folder(lidar) + self._names[lidar][group.members[lidar]], cloud)
                for lidar, cloud in clouds.items()
            }
        return [
            ("mcap cloud", frame, f"{RESUME_FOLDER}/cloud/{name}.part", pack_cloud(cloud))
            if kind == "mcap"
            else (
                "cloud",
                frame,
                f"{name}.{kind}",
                encode_cloud(cloud.scan, cloud.rgb, kind, cloud.seen if keep_unseen else None),
            )
            for frame, (name, cloud) in placed.items()
        ]

    def _pictures(self, name: str, synced_frame: SyncedFrame, sightings: Sequence[Sequence[Sighting]]) -> list[Piece]:
        pieces = []
        for (camera, shot), seen in zip(synced_frame.shots.items(), sightings, strict=True):
            place = f"{self.folder_names[camera]}/{name}"
            if self.options.overlays:
                pieces.append(("overlay", camera, f"overlays/{place}.jpg", encode_image(".jpg", overlay(shot, seen))))
            if self.options.depth_images:
                pieces.append(("depth", camera, f"depth/{place}.png", encode_image(".png", sparse_depth(shot, seen))))
            if self.options.format == "mcap":
                content = encode_image(".jpg", shot.image)
                pieces.append(("mcap image", camera, f"{RESUME_FOLDER}/image/{place}.part", content))
        return pieces

    def _merged(self, clouds: Mapping[str, Cloud], frame: str) -> Cloud:
        return joined([cloud.moved(self.drive.calibration.transform(frame, lidar)) for lidar, cloud in clouds.items()])

    def _cloud_folder(self, lidar: str) -> str:
        return f"{self.folder_names[lidar]}/" if self.drive.lidars[1:] and not self.options.frame else ""

    def _name(self, group: Group, lidar: str) -> str:
        """A group's name: that of its first LiDAR's scan, marked where the rig's first LiDAR has none in it."""
        name = self._names[lidar][group.members[lidar]]
        return name if lidar == self.drive.lidars[0] else f"{name}-{self.folder_names[lidar]}"


def pieces_of(receipts: Sequence[Receipt], purpose: str, folder: Path) -> Iterator[tuple[str, Path]]:
    """Each piece's sensor or frame, and its file."""
    for receipt in receipts:
        yield from ((sensor, folder / path) for kind, sensor, path in receipt.figures["pieces"] if kind == purpose)


def pack_cloud(cloud: Cloud) -> bytes:
    fields = {name: values for name, values in vars(cloud.scan).items() if values is not None}
    return pack_arrays({"rgb": cloud.rgb, "beams": cloud.beams, "seen": cloud.seen, **fields})


def unpack_cloud(path: Path) -> Cloud:
    fields = unpack_arrays(path.read_bytes())
    rgb, beams, seen = (fields.pop(name) for name in ("rgb", "beams", "seen"))
    return Cloud(Scan(**fields), rgb, beams, seen)


def _count(figures: dict[str, Any], points: int, coloured: int, sightings: Sequence[Sighting]) -> None:
    in_view = np.zeros(points, bool)
    for sighting in sightings:
        in_view[sighting.indices] = True
    for key, count in (("scans", 1), ("points", points), ("coloured", coloured), ("hidden", in_view.sum() - coloured)):
        figures[key] += int(count)
