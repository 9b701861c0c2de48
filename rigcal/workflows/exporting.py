"""A calibration, in the files that another stack reads."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rigcal.errors import InputError, suggest, warn
from rigcal.files.atomic import StrPath, write_bytes, write_text
from rigcal.files.outputs import outputs_of
from rigcal.formats import (
    apollo,
    autoware,
    camera_info,
    json_matrices,
    kalibr,
    mcap,
    nuscenes,
    opencv,
    ros_launch,
    urdf,
)
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.exchange.clocks import NOTABLE_SECONDS
from rigcal.formats.exchange.frames import renamed, with_body_frames
from rigcal.formats.exchange.lenses import Loss, held_exactly, with_lenses
from rigcal.formats.exchange.motion import inertial_frame
from rigcal.formats.exchange.names import Files
from rigcal.formats.kitti import writing as kitti
from rigcal.formats.remap import with_pinholes
from rigcal.formats.urdf_update import updated
from rigcal.geometry.frame_tree import FrameTree

_NOTABLE_RANGE_OFFSET = 0.005


class _Format(NamedTuple):
    """With no ``lenses``, cameras are never refitted. ``usual_tree`` hangs the frames where no root is asked for."""

    write: Callable[[Calibration], Files]
    lenses: Sequence[str] = ()
    body_frames: bool = False
    usual_tree: Callable[[Calibration], FrameTree] | None = None


FORMATS = {
    "urdf": _Format(urdf.write, body_frames=True),
    "ros2": _Format(ros_launch.write_ros2, camera_info.LENSES, body_frames=True),
    "ros1": _Format(ros_launch.write_ros1, camera_info.LENSES, body_frames=True),
    "autoware": _Format(autoware.write, camera_info.LENSES),
    "apollo": _Format(apollo.write, apollo.LENSES, usual_tree=apollo.hung_from_ins),
    "kalibr": _Format(kalibr.write, kalibr.LENSES),
    "kitti": _Format(kitti.write, kitti.LENSES),
    "nuscenes": _Format(nuscenes.write, nuscenes.LENSES),
    "opencv": _Format(opencv.write, opencv.LENSES),
    "mcap": _Format(mcap.write, mcap.LENSES),
    "json": _Format(json_matrices.write),
}


def formats_by_lenses() -> dict[str, Sequence[str]]:
    """The formats that have room for the same lens models, as one name, and those models."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, spec in FORMATS.items():
        groups.setdefault(tuple(spec.lenses), []).append(name)
    return {", ".join(names): lenses for lenses, names in groups.items() if lenses}


@dataclass(frozen=True)
class Export:
    """``losses`` has an entry for each camera that had to be refitted."""

    files: tuple[Path, ...]
    losses: tuple[Loss, ...]


def export(
    calibration: Calibration | StrPath,
    output: StrPath,
    *,
    to: str,
    root: str | None = None,
    rename: Mapping[str, str] | None = None,
    cameras: Sequence[str] | None = None,
    body_frames: bool | None = None,
    remap: bool = False,
    update: StrPath | None = None,
) -> Export:
    """Write the calibration into the folder ``output``, in the format ``to``.

    ``rename`` maps old frame names to new ones; ``root`` and ``cameras`` take either. ``cameras`` picks the cameras
    and their order. ``body_frames`` adds each camera's NAME_link, as the ROS formats do by default. ``remap`` writes
    tables that redraw the images as ideal pinholes', and exports those pinholes. ``update`` is a URDF to copy, with the
    calibration in its joints.
    """
    name = to.strip().lower()
    if name not in FORMATS:
        raise InputError(f"Unknown format '{to}'. {suggest(name, FORMATS)}")
    if update is not None and name != "urdf":
        raise InputError("Only a URDF can be updated. Use --to urdf with --update.")
    if update is not None and (Path(output) / Path(update).name).resolve() == Path(update).resolve():
        raise InputError(f"{update}: the updated copy would replace it. Choose another output folder.")
    chosen, files, losses = FORMATS[name], Files(), list[Loss]()
    rig = _arranged(as_calibration(calibration), root, rename or {}, cameras)
    if root is None and chosen.usual_tree:
        rig = replace(rig, tree=chosen.usual_tree(rig))
    if remap:
        rig, files = with_pinholes(rig)
    if chosen.lenses:
        rig, losses = with_lenses(rig, chosen.lenses)
    if update is not None:
        files[Path(update).name] = updated(rig, Path(update))
    else:
        files |= chosen.write(
            with_body_frames(rig) if body_frames or (body_frames is None and chosen.body_frames) else rig
        )
    if not files:
        raise InputError("The calibration has no transforms and no cameras, so there is nothing to export.")
    _warn_of_gaps(rig, name)
    inputs = [Path(given) for given in (calibration, update) if isinstance(given, str | os.PathLike)]
    with outputs_of(f"export --to {name}", inputs):
        for file, content in files.items():
            if isinstance(content, bytes):
                write_bytes(Path(output) / file, content)
            else:
                write_text(Path(output) / file, content)
    return Export(tuple(Path(output) / file for file in files), tuple(losses))


def _arranged(
    rig: Calibration, root: str | None, names: Mapping[str, str], cameras: Sequence[str] | None
) -> Calibration:
    rig = renamed(rig, names)

    def new(name: str) -> str:
        return name if name in rig.tree.frames else names.get(name, name)

    tree = rig.tree if root is None else rig.tree.rerooted(new(root))
    picked = {new(name): rig.camera(new(name)) for name in cameras} if cameras else rig.cameras
    return replace(rig, tree=tree, cameras=picked)


def _warn_of_gaps(rig: Calibration, format_name: str) -> None:
    if rig.verdict and not rig.verdict.trusted:
        warn(f"This calibration is marked untrustworthy: {rig.verdict.worst_first[0]}")
    for name, lidar in rig.lidars.items():
        if format_name != "json" and abs(lidar.range_offset) > _NOTABLE_RANGE_OFFSET:
            warn(
                f"'{name}' reads ranges {1e3 * lidar.range_offset:+.0f} mm off, which this format cannot hold. "
                "Subtract that in its driver."
            )
    if rig.motion_frames.get(rig.tree.root) == "gnss":
        warn(f"The root '{rig.tree.root}' is a GNSS antenna, whose axes mean nothing. Choose another with --root.")
    if format_name != "json":
        _warn_of_times(rig, format_name)
    for name, camera in rig.cameras.items():
        if format_name == "urdf" and not held_exactly(camera, camera_info.LENSES):
            warn(
                f"camera_info cannot hold the {camera.model} model of '{name}', and a refit moves its frame. Pair this "
                "URDF with --remap, or take both the transforms and the camera_info from --to ros2."
            )


def _warn_of_times(rig: Calibration, format_name: str) -> None:
    def listed(times: Mapping[str, float]) -> str:
        notable = [name for name in rig.tree.frames if abs(times.get(name, 0)) > NOTABLE_SECONDS]
        return ", ".join(f"{1e3 * times[name]:+.1f} ms for '{name}'" for name in notable)

    in_camchain = format_name == "kalibr" and inertial_frame(rig, "imu", "ins")
    if (offsets := listed(rig.time_offsets)) and not in_camchain:
        warn(f"These files cannot hold time offsets. Have the drivers add them to their stamps: {offsets}.")
    if readouts := listed(rig.readout_times):
        warn(f"These files cannot hold a rolling shutter's readout time: {readouts}.")
