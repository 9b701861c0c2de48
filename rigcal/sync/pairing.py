"""Which samples were taken together: by time where every stream has it, else by the number in the names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.listing import short_names
from rigcal.sensors.source import Sample, SequenceSample
from rigcal.sync.by_number import match_by_number
from rigcal.sync.by_time import Moments, match_by_time
from rigcal.sync.names import stem, times_in_names

Method = Literal["time", "number", "single"]


@dataclass(frozen=True)
class Group:
    """Samples taken together, as sensor: index. ``name`` is unique, and ``time`` is that of the first member."""

    name: str
    members: dict[str, int]
    time: float | None = None


@dataclass(frozen=True)
class Pairing:
    """With several sensors a group has two members or more; a lone sensor's samples are a group each."""

    groups: list[Group]
    unpaired: dict[str, list[int]]
    method: Method


def pair_samples(
    samples: Mapping[str, Sequence[Sample]],
    times: Mapping[str, Floats | None] | None = None,
    moments: Moments | None = None,
) -> Pairing:
    """``times`` default to the host's, or to those in the names. List LiDARs first: the earlier sensors lead."""
    if times is None:
        times = {sensor: host_times(series) for sensor, series in samples.items()}
    timed = {sensor: stamps for sensor in samples if (stamps := times[sensor]) is not None}
    method: Method = "single"
    if len(samples) == 1:
        sets = [{sensor: index} for sensor, series in samples.items() for index in range(len(series))]
    elif _one_file_each(samples, all_timed=len(timed) == len(samples)):
        sets = [dict.fromkeys(samples, 0)]
    elif len(timed) == len(samples):
        method, sets = "time", match_by_time(timed, moments or {})
    else:
        _require_equal_lengths(samples)
        method, sets = "number", match_by_number({name: _numbered(name, samples, timed) for name in samples})
    if not sets:
        raise InputError(_nothing_pairs(samples, method))
    groups = _named_groups(sets, samples, timed)
    if method == "time":
        groups.sort(key=lambda group: group.time or 0)
    paired = {sensor: {members.get(sensor) for members in sets} for sensor in samples}
    unpaired = {
        name: [index for index in range(len(series)) if index not in paired[name]] for name, series in samples.items()
    }
    return Pairing(groups, unpaired, method)


def host_times(samples: Sequence[Sample]) -> Floats | None:
    """Each sample's host time, or else the time in its name; NaN where it has none, and None if none has."""
    times = [sample.host_time for sample in samples]
    if all(time is None for time in times):
        times = times_in_names([sample.name for sample in samples])
    seconds = np.array(times, dtype=float)
    return seconds if np.isfinite(seconds).any() else None


def _one_file_each(samples: Mapping[str, Sequence[Sample]], all_timed: bool) -> bool:
    """One image and one scan are a pair whatever their names; so are one image and one short capture."""
    counts = [len(series) for series in samples.values()]
    files = [{sample.path for sample in series} for series in samples.values()]
    one_each = all(len(paths) == 1 and None not in paths for paths in files)
    return one_each and (max(counts) == 1 or (min(counts) == 1 and not all_timed))


def _require_equal_lengths(samples: Mapping[str, Sequence[Sample]]) -> None:
    """An item that is missing from a sequence would silently shift all the pairs behind it."""
    lengths = {
        name: len(series) for name, series in samples.items() if series and isinstance(series[0], SequenceSample)
    }
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"Sequences with no times pair by index, and these differ in length: {listed}. "
            "Put None where a sensor has no sample, or give every sensor `timestamps`."
        )


def in_container(samples: Sequence[Sample]) -> bool:
    """Whether they are the frames of a video, a bag or a capture, whose numbers nobody chose."""
    return all(
        sample.name == str(index) and not isinstance(sample, SequenceSample) for index, sample in enumerate(samples)
    )


def _numbered(sensor: str, samples: Mapping[str, Sequence[Sample]], timed: Mapping[str, Floats]) -> dict[int, str]:
    """The names to pair by. Of several captures, one a pose, each stands for its first scan."""
    series = samples[sensor]
    if sensor not in timed or not in_container(series):
        return {index: sample.name for index, sample in enumerate(series)}
    firsts = {sample.path: index for index, sample in reversed(list(enumerate(series))) if sample.path}
    if len(firsts) > 1:
        return dict(zip(firsts.values(), short_names(list(firsts)), strict=True))
    # A scan's place in a capture says nothing about which numbered image belongs to it.
    raise InputError(
        f"{sensor} is a continuous recording, and {', '.join(name for name in samples if name not in timed)} has no "
        "times to pair with it by. Give a 'timestamps' file, or put the times in the files' names."
    )


def _named_groups(
    sets: list[dict[str, int]], samples: Mapping[str, Sequence[Sample]], times: Mapping[str, Floats]
) -> list[Group]:
    groups: dict[str, Group] = {}
    for members in sets:
        names = [samples[sensor][index].name for sensor, index in members.items()]
        name = min((stem(name) for name in names if not name.isdigit()), key=len, default=names[0])
        while name in groups:
            name = f"{name} ({next(iter(members))})"
        known = [float(times[sensor][index]) for sensor, index in members.items() if sensor in times]
        groups[name] = Group(name, members, next(filter(np.isfinite, known), None))
    return list(groups.values())


def _nothing_pairs(samples: Mapping[str, Sequence[Sample]], method: Method) -> str:
    examples = "; ".join(
        f"{sensor} has {', '.join(s.name for s in series[:3]) or 'none'}" for sensor, series in samples.items()
    )
    if method == "time":
        return f"No two sensors have samples at the same time: {examples}. Check that their clocks agree."
    return (
        f"No files pair up, by time or by number: {examples}. Give the files of one view the same number "
        "(pose7.png, pose7.pcd), and each camera its own folder or glob; or give every sensor a 'timestamps' file."
    )
