"""Other tools' calibrations, as one of rigcal's."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rigcal.errors import InputError, warn
from rigcal.files.atomic import StrPath
from rigcal.files.listing import list_files
from rigcal.files.outputs import outputs_of
from rigcal.formats import nuscenes
from rigcal.formats.calibration import Calibration, load
from rigcal.formats.camera_info import stereo_links
from rigcal.formats.exchange.detection import NotACalibrationError, read_fragment
from rigcal.formats.exchange.fragment import INS_AXES, Fragment, Link
from rigcal.formats.exchange.frames import require_distinct, require_renamable
from rigcal.formats.exchange.merging import Part, merge
from rigcal.formats.exchange.source import ImportedFile
from rigcal.formats.kitti.folders import calibration_files
from rigcal.sensors.bags.bag import BAG_SUFFIXES, open_bag
from rigcal.sensors.bags.static_frames import read_static_frames

_SUFFIXES = frozenset({".yaml", ".yml", ".json", ".xml", ".ini", ".txt", ".urdf", ".cameramodel", ".launch", ".py"})


def import_calibration(
    paths: StrPath | Sequence[StrPath],
    output: StrPath | None = None,
    *,
    root: str | None = None,
    rename: Mapping[str, str] | None = None,
    image_size: tuple[int, int] | None = None,
    rectified: bool | None = None,
) -> Calibration:
    """Merge files, folders and bags of any known format into one calibration, and save it if ``output`` is given.

    ``rename`` maps old frame names to new ones before the merge; a key ``FILE:OLD`` holds for that file only.
    ``image_size`` is for files that state none. ``rectified`` chooses between the two sets of cameras in KITTI's raw
    files, which by default the images beside them decide.
    """
    given = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not given:
        raise InputError("Nothing to import. Name a file, a folder or a bag.")
    earlier = Path(output).resolve() if output is not None and _is_earlier_result(Path(output)) else None
    files = {file: file == path for path in given for file in _files(path) if file == path or file.resolve() != earlier}
    parts = []
    for file, is_named in files.items():
        source = ImportedFile(file, image_size, True, rectified, tuple(other for other in files if other != file))
        try:
            parts.append((file, _read_bag(file) if _is_bag(file) else read_fragment(source)))
        except NotACalibrationError:
            if is_named:
                raise
            if not file.name.endswith(".schema.json"):
                warn(f"{file}: no calibration found in it. Skipped.")
    if not parts:
        raise InputError(f"{', '.join(map(str, given))}: no calibration files found. Name the files themselves.")
    for note in dict.fromkeys(note for _, fragment in parts for note in fragment.notes):
        warn(note)
    parts = _renamed(parts, rename or {})
    calibration = merge(parts, stereo_links([fragment for _, fragment in parts]))
    tree = calibration.tree if root is None else calibration.tree.rerooted(root)
    axes = next(({INS_AXES: fragment.ins_axes} for _, fragment in parts if fragment.ins_axes), {})
    calibration = replace(calibration, tree=tree, made_from={"imported": [path.name for path, _ in parts], **axes})
    if output is not None:
        with outputs_of("import", files):
            calibration.save(output)
    return calibration


def _is_earlier_result(output: Path) -> bool:
    """A folder may hold it. One that replaced a file which it was made from is now all that holds that file's part."""
    try:
        return output.name not in load(output).made_from.get("imported", ())
    except InputError:
        return False


def _is_bag(path: Path) -> bool:
    return path.suffix.lower() in BAG_SUFFIXES or path.name == "metadata.yaml"


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    # The other files of a ROS 2 bag or of a nuScenes release are large, and hold no calibration.
    for name in ("metadata.yaml", nuscenes.CALIBRATED):
        if (path / name).is_file():
            return [path / name]
    found = list_files(path, _SUFFIXES)
    if of_kitti := calibration_files(path):
        return [*of_kitti, *(file for file in found if file.suffix != ".txt" and file.name != "rig.yaml")]
    return found or list_files(path / "calib", [".txt"])[:1] or list_files(path, BAG_SUFFIXES)


def _read_bag(path: Path) -> Fragment:
    frames = read_static_frames(open_bag(path))
    if not frames:
        raise InputError(
            f"{path}: it has no ROS messages on /tf_static. Record that topic, or import the robot's URDF."
        )
    return Fragment([Link(parent, child, pose) for child, (parent, pose) in frames.items()])


def _renamed(parts: Sequence[Part], names: Mapping[str, str]) -> list[Part]:
    frames = [frame for _, fragment in parts for frame in fragment.frames]
    by_file = {f"{path.name}:{frame}" for path, fragment in parts for frame in fragment.frames}
    require_renamable(names, list(dict.fromkeys([*frames, *(by_file & set(names))])))
    renamed = []
    for path, fragment in parts:
        new = {frame: names.get(f"{path.name}:{frame}", names.get(frame, frame)) for frame in fragment.frames}
        require_distinct(list(new.values()))
        renamed.append((path, fragment.renamed(new)))
    return renamed
