"""The sensors in a folder, told apart by where their files lie and what they are called."""

import glob
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from rigcal.config.sensors import LidarSpec
from rigcal.errors import InputError, warn
from rigcal.files.listing import in_natural_order, list_files
from rigcal.recording.discovery.found import Found, Kind, name_from
from rigcal.recording.discovery.in_bags import sensors_in_bag, sensors_in_captures
from rigcal.sensors.bags.bag import BAG_SUFFIXES, find_bag_files
from rigcal.sensors.cameras.images import IMAGE_SUFFIXES
from rigcal.sensors.cameras.video import VIDEO_SUFFIXES
from rigcal.sensors.lidars.cloud_files import CLOUD_SUFFIXES, TEXT_SUFFIXES, CloudFiles
from rigcal.sensors.velodyne.pcap import CAPTURE_SUFFIXES
from rigcal.sync.names import stem

_DEEPEST = 4
MAX_FILES = 2_000_000
MIN_POINTS = 500
_FEW = 3
# The number in cam0_0007.png says which sensor; any other number or date says which sample.
_NUMBER = re.compile(r"(?P<sensor>(?:cam|camera|lidar)[-_]?\d{1,2}(?=\D+\d))|\d+(?:[-_.:+T ]\d+)*", re.IGNORECASE)
_SAMPLE = "\0"


def sensors_under(path: Path) -> tuple[list[Found], list[Path]]:
    """The sensors, and every file that was seen."""
    if (path.is_file() or (path / "metadata.yaml").is_file()) and find_bag_files(path):
        return sensors_in_bag(path), []
    root, files = (path.parent, [path]) if path.is_file() else (path, _files_under(path))
    sensors = [
        *_in_containers(_series(root, files, CAPTURE_SUFFIXES), sensors_in_captures),
        *_in_containers(_series(root, files, BAG_SUFFIXES), sensors_in_bag),
        *_of_files("lidar", root, _series(root, [file for file in files if _may_be_cloud(file)], CLOUD_SUFFIXES)),
        *_of_files("camera", root, _series(root, files, IMAGE_SUFFIXES)),
        *(
            Found("camera", name_from(file.stem, "camera"), file, "a video", untimed=["0"])
            for file in files
            if file.suffix.lower() in VIDEO_SUFFIXES
        ),
        *_navigation(files),
    ]
    return sensors, files


def _files_under(root: Path) -> list[Path]:
    files: list[Path] = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        # rigcal's own outputs are no recordings.
        is_output = Path(folder) != root and "report.json" in names
        is_deepest = len(Path(folder).relative_to(root).parts) >= _DEEPEST
        subfolders[:] = [] if is_output or is_deepest else [name for name in subfolders if not name.startswith(".")]
        files += [] if is_output else [Path(folder, name) for name in names if not name.startswith(".")]
        if len(files) > MAX_FILES:
            raise InputError(f"{root}: holds over {MAX_FILES:,} files. Give the folder of one session.")
    return in_natural_order(files)


def _series(root: Path, files: list[Path], suffixes: Collection[str]) -> dict[Path, list[Path]]:
    """Files whose paths differ only in a sample's number, by the shortest ``data`` that stands for them."""
    patterns: dict[str, list[Path]] = {}
    for file in files:
        if file.suffix.lower() in suffixes:
            patterns.setdefault(_pattern(file.relative_to(root)), []).append(file)
    series = {}
    for pattern, own in patterns.items():
        globs = (root / glob.escape(pattern).replace(_SAMPLE, wildcard) for wildcard in ("*", "[0-9]*"))
        choices = [own[0].parent, *globs] if len(own) > 1 else own
        series[next((data for data in choices if list_files(data, suffixes) == own), choices[-1])] = own
    return series


def _pattern(path: Path) -> str:
    """The path with a mark for each sample's number. Where a name has none, its folder's counts: ``0001/top.pcd``."""

    def marked(text: str) -> str:
        return _NUMBER.sub(lambda number: number["sensor"] or _SAMPLE, text)

    base = stem(path.name)
    name, folder = marked(base) + path.name[len(base) :].lower(), path.parent.as_posix()
    return f"{folder if _SAMPLE in name else marked(folder)}/{name}"


def _in_containers(series: Collection[Path], look: Callable[[Path], list[Found]]) -> Iterator[Found]:
    for data in series:
        try:
            yield from look(data)
        except InputError as error:
            if len(series) == 1:
                raise
            warn(f"{error} Skipped.")


def _may_be_cloud(file: Path) -> bool:
    return file.suffix.lower() not in TEXT_SUFFIXES or not re.search("time|pose[s_.]|calib|corner", file.name.lower())


def _of_files(kind: Kind, root: Path, series: dict[Path, list[Path]]) -> Iterator[Found]:
    series = {data: files for data, files in series.items() if kind == "camera" or _is_cloud(files[0])}
    longest = max(map(len, series.values()), default=0)
    for folder in dict.fromkeys(files[0].parent for files in series.values()):
        here = {data: files for data, files in series.items() if files[0].parent == folder}
        singles = [data for data, files in here.items() if len(files) == 1]
        if len(singles) == len(here) > _FEW and not any(_SAMPLE in _pattern(Path(data.name)) for data in singles):
            here = {folder: singles}  # near.png, far.png, tilted.png
        for data, files in here.items():
            if len(files) > 1 or longest < _FEW:
                pattern = _pattern(files[0].relative_to(root))
                shares_folder = sum(len(own) > 1 or longest < _FEW for own in here.values()) > 1
                place, _, name = pattern.rpartition("/")
                told_by = stem(name) if _SAMPLE in place else stem(pattern) if shares_folder else place
                description = f"{len(files)} files, such as {files[0].name}"
                yield Found(kind, name_from(told_by, kind), data, description, untimed=[file.name for file in files])


def _is_cloud(file: Path) -> bool:
    """Text and .bin files can hold anything."""
    if file.suffix.lower() not in (*TEXT_SUFFIXES, ".bin"):
        return True
    try:
        return len(CloudFiles(LidarSpec(data=file)).read(0)) >= MIN_POINTS
    except InputError:
        return False


def _navigation(files: list[Path]) -> Iterator[Found]:
    for folder in dict.fromkeys(file.parent for file in files if file.parent.parts[-2:] == ("oxts", "data")):
        yield Found("navigation", "navigation", folder, "KITTI's oxts records")
    for file in files:
        if file.suffix.lower() == ".tum" or file.name.lower() in ("poses.txt", "poses.csv"):
            yield Found("navigation", "navigation", file, "poses")
