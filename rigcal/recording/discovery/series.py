"""Files that are one sensor's samples, told by where they lie and what they are called."""

import glob
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from rigcal.errors import InputError
from rigcal.files.listing import in_natural_order, list_files
from rigcal.sensors.cameras.images import IMAGE_SUFFIXES, read_image
from rigcal.sync.names import numbers_in, stem, time_in

# The number in cam0_0007.png says which sensor; any other number or date says which sample.
_NUMBER = re.compile(r"(?P<sensor>(?:cam|camera|lidar)[-_]?\d{1,2}(?=\D+\d))|\d+(?:[-_.:+T ]\d+)*", re.IGNORECASE)
SAMPLE = "\0"
_SESSION = re.compile(r"(day|session|run|part|take|batch|set|seq|sequence|drive|scene|capture|rec|recording|round)\d*")
_DATE = re.compile(r"(19|20)\d\d[-_.]?(0\d|1[0-2])[-_.]?[0-3]\d")
_PLACE = re.compile(r"left|right|front|rear|back|top|side|cent(er|re)|[lr]|(cam|camera|lidar)\d+")


class Series(NamedTuple):
    """``data`` stands for the files in rig.yaml. ``label`` is the part of their paths that names the sensor."""

    data: Path
    files: list[Path]
    label: str


def series_of(root: Path, files: Sequence[Path], suffixes: Collection[str]) -> dict[Path, list[Path]]:
    """Files whose paths differ only in a sample's number, by the shortest ``data`` that stands for them."""
    patterns: dict[str, list[Path]] = {}
    for file in files:
        if file.suffix.lower() in suffixes:
            patterns.setdefault(pattern_of(file.relative_to(root)), []).append(file)
    series = {}
    for pattern, matching in patterns.items():
        choices = [matching[0].parent, *(root / text for text in _globs(pattern))] if len(matching) > 1 else matching
        series[next((data for data in choices if list_files(data, suffixes) == matching), choices[-1])] = matching
    return series


def pattern_of(path: Path) -> str:
    """The path with a mark for each sample's number. Where a name has none, its folder's counts: ``0001/top.pcd``."""

    def marked(text: str) -> str:
        return _NUMBER.sub(lambda number: number["sensor"] or SAMPLE, text)

    base = stem(path.name)
    name, folder = marked(base) + path.name[len(base) :].lower(), path.parent.as_posix()
    return f"{folder if SAMPLE in name else marked(folder)}/{name}"


def _globs(pattern: str) -> list[str]:
    return [glob.escape(pattern).replace(SAMPLE, wildcard) for wildcard in ("*", "[0-9]*")]


def joined_across_folders(root: Path, series: Sequence[Series], suffixes: Collection[str]) -> list[Series]:
    """One sensor's files may lie in several folders, such as day1/left and day2/left."""
    groups: list[list[Series]] = []
    for one in series:
        group = next((group for group in groups if _belongs(root, one, group)), None)
        if group is None:
            groups.append([one])
        else:
            group.append(one)
    return [one for group in groups for one in (_joined(root, group, suffixes) if group[1:] else group)]


def _belongs(root: Path, one: Series, group: Sequence[Series]) -> bool:
    """The group's two ends stand for it, as there may be a folder for each sample."""
    return _are_one_sensor(root, one, group[0]) and _are_one_sensor(root, one, group[-1])


def _are_one_sensor(root: Path, a: Series, b: Series) -> bool:
    names = {pattern_of(Path(one.files[0].name)) for one in (a, b)}
    folders = [one.files[0].parent.relative_to(root).as_posix() for one in (a, b)]
    if len(names) > 1 or SAMPLE not in names.pop() or folders[0] == folders[1]:
        return False
    if any(_PLACE.fullmatch(word) for word in {*_words(folders[0])} ^ {*_words(folders[1])}):
        return False
    if not (_numbers_go_on(a, b) or _are_sessions(*folders)):
        return False
    return _image_size(a.files[0]) == _image_size(b.files[0])


def _image_size(file: Path) -> tuple[int, ...] | None:
    try:
        return read_image(file).shape[:2] if file.suffix.lower() in IMAGE_SUFFIXES else None
    except InputError:
        return None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(cam|camera|lidar)[-_ ](?=\d)", r"\1", text.lower()))


def _numbers_go_on(a: Series, b: Series) -> bool:
    """Two sensors of one rig record at the same time, so their times or numbers overlap."""
    # Lone files of two sensors differ in their times too, so those must lie in numbered folders.
    folders = {re.sub(r"\d+", "", str(one.files[0].parent)) for one in (a, b)}
    if min(len(a.files), len(b.files)) < 2 and len(folders) > 1:
        return False
    names = [file.name for one in (a, b) for file in (one.files[0], one.files[-1])]
    marks: list[float] = [time for name in names if (time := time_in(name)) is not None]
    # A number before the counter may be a serial number.
    if len(marks) < len(names) and len({numbers_in(name)[:-1] for name in names}) == 1:
        marks = [numbers_in(name)[-1] for name in names]
    return len(marks) == len(names) and (marks[1] < marks[2] or marks[3] < marks[0])


def _are_sessions(first: str, second: str) -> bool:
    """The paths differ in one number, which counts sessions, and by which the samples can still be paired."""
    if re.sub(r"\d+", "#", first) != re.sub(r"\d+", "#", second):
        return False
    parts = first.split("/")
    (place, *others) = [index for index, part in enumerate(second.split("/")) if part != parts[index]]
    names_a_session = _DATE.search(parts[place]) or any(map(_SESSION.fullmatch, _words(parts[place])))
    # 01/left and 02/left are sessions, but 0/images and 1/images are cameras.
    above_a_sensor = parts[place].isdecimal() and any(map(_PLACE.fullmatch, _words("/".join(parts[place + 1 :]))))
    return not others and bool(names_a_session or above_a_sensor)


def _joined(root: Path, group: Sequence[Series], suffixes: Collection[str]) -> Sequence[Series]:
    """The series stay apart where no glob stands for just their files."""
    files = in_natural_order(file for one in group for file in one.files)
    folders = [one.files[0].parent.relative_to(root).parts for one in group]
    names = _globs(pattern_of(Path(files[0].name)).removeprefix("./"))
    for data in (root / folder / name for folder in _folder_globs(folders) for name in names):
        if list_files(data, suffixes) == files:
            shared = [word for word in _words(group[0].label) if all(word in _words(one.label) for one in group)]
            dated = _DATE.search(group[0].label)
            kept = [word for word in shared if not _SESSION.fullmatch(word) and not (dated and word.isdecimal())]
            return [Series(data, files, " ".join(kept))]
    return group


def _folder_globs(folders: Sequence[tuple[str, ...]]) -> Iterator[str]:
    if len({len(parts) for parts in folders}) == 1:
        yield "/".join(_shared_glob(names) for names in zip(*folders, strict=True))
    above = _shared_start(folders)
    yield "/".join([*map(glob.escape, above), "**"])


def _shared_glob(names: Sequence[str]) -> str:
    if len(set(names)) == 1:
        return glob.escape(names[0])
    start = "".join(_shared_start(names))
    end = "".join(_shared_start([name[len(start) :][::-1] for name in names]))[::-1]
    return f"{glob.escape(start)}*{glob.escape(end)}"


def _shared_start(sequences: Sequence[Sequence[str]]) -> list[str]:
    return [items[0] for items in takewhile(lambda items: len(set(items)) == 1, zip(*sequences, strict=False))]
