"""The sensors in a folder, and what else it holds."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from rigcal.errors import InputError, RigcalWarning
from rigcal.files.listing import in_natural_order
from rigcal.files.ownership import written_by
from rigcal.recording.discovery.companions import add_companions
from rigcal.recording.discovery.found import Entry, Found, Kind, PassedOver, name_from
from rigcal.recording.discovery.in_bags import sensors_in_bag, sensors_in_captures
from rigcal.recording.discovery.kitti import is_side_file, name_as_kitti, with_one_drive
from rigcal.recording.discovery.leftovers import leftovers
from rigcal.recording.discovery.lookalikes import original_of, why_no_poses, why_no_scans
from rigcal.recording.discovery.series import SAMPLE, Series, joined_across_folders, pattern_of, series_of
from rigcal.sensors.bags.bag import BAG_SUFFIXES, find_bag_files
from rigcal.sensors.cameras.images import IMAGE_SUFFIXES
from rigcal.sensors.cameras.video import VIDEO_SUFFIXES
from rigcal.sensors.lidars.cloud_files import CLOUD_SUFFIXES, TEXT_SUFFIXES
from rigcal.sensors.velodyne.pcap import CAPTURE_SUFFIXES
from rigcal.sync.names import stem

_DEEPEST = 4
MAX_FILES = 2_000_000
_FEW = 3
_POSE_SUFFIXES = (".tum", ".txt", ".csv")


def survey(path: Path) -> tuple[list[Found], list[PassedOver]]:
    """The sensors in a folder, bag or capture, and all that is there and is not used."""
    if (path.is_file() or (path / "metadata.yaml").is_file()) and find_bag_files(path):
        return _sorted_out(sensors_in_bag(path))
    root = path.parent if path.is_file() else path
    files, unopened = ([path], []) if path.is_file() else _files_under(path)
    files, other_drives = with_one_drive(files)
    entries = [
        *_in_containers(series_of(root, files, CAPTURE_SUFFIXES), sensors_in_captures),
        *_in_containers(series_of(root, files, BAG_SUFFIXES), sensors_in_bag),
    ]
    # Files are opened on trial here, and what is wrong with one that is then used shows when it is.
    with warnings.catch_warnings(action="ignore", category=RigcalWarning):
        entries += _in_plain_files(root, files)
        sensors, passed_over = _sorted_out(entries)
        name_as_kitti(sensors)
        passed_over += add_companions(sensors, files, root)
    companions = {value for sensor in sensors for value in sensor.keys.values() if isinstance(value, Path)}
    of_bags = {file for file in files if file.suffix.lower() in (*BAG_SUFFIXES, *CAPTURE_SUFFIXES)}
    of_bags |= {file.with_name("metadata.yaml") for file in of_bags}
    passed_over = [entry for entry in passed_over if not _is_used_after_all(entry, companions)]
    listed = {file for sensor in sensors for file in sensor.files}
    listed |= {file for entry in passed_over for file in entry.files}
    return sensors, [*passed_over, *other_drives, *unopened, *leftovers(files, listed | companions | of_bags)]


def _is_used_after_all(entry: PassedOver, companions: set[Path]) -> bool:
    """Every table is tried as a scan, before it is known as a sensor's timestamps or as KITTI's calibration."""
    return bool(entry.files) and (entry.files[0] in companions or is_side_file(entry.files[0]))


def _sorted_out(entries: Sequence[Entry]) -> tuple[list[Found], list[PassedOver]]:
    sensors = [entry for entry in entries if isinstance(entry, Found)]
    return sensors, [entry for entry in entries if isinstance(entry, PassedOver)]


def _files_under(root: Path) -> tuple[list[Path], list[PassedOver]]:
    files, unopened = list[Path](), list[PassedOver]()

    def note(error: OSError) -> None:
        unopened.append(PassedOver(str(error.filename), f"cannot be listed ({error.strerror})"))

    for place, subfolders, names in os.walk(root, onerror=note, followlinks=True):
        folder = Path(place)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if folder != root and ("report.json" in names or written_by("colorize", folder)):
            unopened.append(PassedOver(place, "rigcal's own output"))
            subfolders.clear()
            continue
        if len(folder.relative_to(root).parts) >= _DEEPEST:
            unopened += [PassedOver(str(folder / name), "too deep. Run init further down") for name in subfolders]
            subfolders.clear()
        files += [folder / name for name in names if not name.startswith(".")]
        if len(files) > MAX_FILES:
            raise InputError(f"{root}: holds over {MAX_FILES:,} files. Give the folder of one session.")
    return in_natural_order(files), unopened


def _in_containers(series: Mapping[Path, list[Path]], look: Callable[[Path], Sequence[Entry]]) -> Iterator[Entry]:
    for data, files in series.items():
        try:
            yield from look(data)
        except InputError as error:
            yield PassedOver.of(files, str(error).removeprefix(f"{files[0]}: "))


def _in_plain_files(root: Path, files: Sequence[Path]) -> Iterator[Entry]:
    navigation = list(_navigation(root, files))
    taken = {file for sensor in navigation for file in sensor.files}
    yield from _lidars(root, [file for file in files if file not in taken and _may_be_cloud(file)])
    yield from _of_files("camera", root, series_of(root, files, IMAGE_SUFFIXES))
    for file in files:
        if file.suffix.lower() in VIDEO_SUFFIXES:
            yield Found("camera", name_from(file.stem, "camera"), file, "a video", untimed=["0"], files=[file])
    yield from navigation


def _may_be_cloud(file: Path) -> bool:
    return file.suffix.lower() not in TEXT_SUFFIXES or not re.search("time|pose[s_.]|calib|corner", file.name.lower())


def _lidars(root: Path, files: Sequence[Path]) -> Iterator[Entry]:
    series = {}
    for data, scan_files in series_of(root, files, CLOUD_SUFFIXES).items():
        if reason := why_no_scans(scan_files):
            yield PassedOver.of(scan_files, reason)
        else:
            series[data] = scan_files
    lidars, strays = _sorted_out(list(_of_files("lidar", root, series)))
    copies = [(lidar, original) for lidar in lidars if (original := original_of(lidar, lidars))]
    if copies:
        # The names are chosen again, as what told a copy from its original is no part of a sensor's name.
        copied = {file for lidar, _ in copies for file in lidar.files}
        originals = {data: scan_files for data, scan_files in series.items() if scan_files[0] not in copied}
        yield from _of_files("lidar", root, originals)
        yield from (PassedOver.of(one.files, f"a whole or cropped copy of {other.data}") for one, other in copies)
    else:
        yield from lidars
        yield from strays


def _of_files(kind: Kind, root: Path, series: dict[Path, list[Path]]) -> Iterator[Entry]:
    longest = max(map(len, series.values()), default=0)
    labelled = []
    for folder in dict.fromkeys(files[0].parent for files in series.values()):
        here = {data: files for data, files in series.items() if files[0].parent == folder}
        singles = [data for data, files in here.items() if len(files) == 1]
        if len(singles) == len(here) > _FEW and not any(SAMPLE in pattern_of(Path(data.name)) for data in singles):
            here = {folder: singles}  # near.png, far.png, tilted.png
        kept = {data: files for data, files in here.items() if len(files) > 1 or longest < _FEW}
        if strays := [files[0] for data, files in here.items() if data not in kept]:
            yield PassedOver.of(strays, "not part of any series of samples")
        for data, files in kept.items():
            pattern = pattern_of(files[0].relative_to(root))
            place, _, name = pattern.rpartition("/")
            label = stem(name) if SAMPLE in place else stem(pattern) if len(kept) > 1 else place
            labelled.append(Series(data, files, label))
    suffixes = IMAGE_SUFFIXES if kind == "camera" else CLOUD_SUFFIXES
    for data, files, label in joined_across_folders(root, labelled, suffixes):
        folders = len({file.parent for file in files})
        description = f"{len(files)} files{f' in {folders} folders' if folders > 1 else ''}, such as {files[0].name}"
        yield Found(kind, name_from(label, kind), data, description, untimed=[file.name for file in files], files=files)


def _navigation(root: Path, files: Sequence[Path]) -> Iterator[Entry]:
    records = [file for file in files if file.parent.parts[-2:] == ("oxts", "data")]
    for folder in dict.fromkeys(file.parent for file in records):
        in_folder = [file for file in records if file.parent == folder]
        yield Found("navigation", "navigation", folder, "KITTI's oxts records", files=in_folder)
    tables = series_of(root, [file for file in files if file.parent.parts[-2:] != ("oxts", "data")], _POSE_SUFFIXES)
    # A long series of tables is a sensor's scans or labels.
    candidates = [
        file for table_files in tables.values() for file in table_files if len(table_files) < _FEW or _says_poses(file)
    ]
    for file in sorted(candidates, key=lambda file: not _says_poses(file)):
        reason = why_no_poses(file)
        if reason is None:
            yield Found("navigation", "navigation", file, f"poses in {file.name}", files=[file])
        elif _says_poses(file):
            yield PassedOver.of([file], reason)


def _says_poses(file: Path) -> bool:
    return file.suffix.lower() == ".tum" or file.stem.lower() == "poses"
