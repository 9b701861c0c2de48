"""Matching samples by the numbers in their names."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

from rigcal.errors import warn
from rigcal.sync.names import numbers_in, stem, times_in_names, without_time

Keys = list[Hashable | None]


def match_by_number(names: Mapping[str, Mapping[int, str]]) -> list[dict[str, int]]:
    """Sets of samples that share a number, each as sensor: index. A sensor's ``names`` are keyed by index.

    A name can hold several numbers (``cam0_0007``). The one that counts is the one that matches most samples.
    """
    readings = {sensor: _readings(list(by_index.values())) for sensor, by_index in names.items()}
    usable = {sensor: [set(_unique(keys)) for keys in options] for sensor, options in readings.items()}
    groups: dict[Hashable, dict[str, int]] = {}
    for sensor, options in readings.items():
        others = [sets for other, sets in usable.items() if other != sensor]
        scores = [sum(max(len(candidate & keys) for keys in sets) for sets in others) for candidate in usable[sensor]]
        keys = options[scores.index(max(scores))]
        _warn_of_twins(sensor, list(names[sensor].values()), keys)
        indices = list(names[sensor])
        for key, place in _unique(keys).items():
            groups.setdefault(key, {})[sensor] = indices[place]
    return [groups[key] for key in sorted(groups, key=lambda key: (isinstance(key, str), key)) if len(groups[key]) > 1]


def _readings(names: Sequence[str]) -> list[Keys]:
    """The ways to read a key from each name, the likeliest first."""
    # The seconds of a time could match another sensor's counter by chance.
    timed = any(times_in_names(names))
    numbers = [numbers_in(without_time(name) if timed else name) for name in names]
    most = max(map(len, numbers), default=0)
    places = [*range(-1, -most - 1, -1), *range(most)]
    columns = [
        [in_name[place] if -len(in_name) <= place < len(in_name) else None for in_name in numbers] for place in places
    ]
    varying = [column for column in columns[most:] if len(set(column)) > 1]
    readings: list[Keys] = [[None if value is None else (value,) for value in column] for column in columns]
    if len(varying) > 1:
        readings.append(
            [tuple(value for value in row if value is not None) or None for row in zip(*varying, strict=True)]
        )
    return [*readings, [stem(name).lower() for name in names]]


def _unique(keys: Keys) -> dict[Hashable, int]:
    counts = Counter(keys)
    return {key: index for index, key in enumerate(keys) if key is not None and counts[key] == 1}


def _warn_of_twins(sensor: str, names: Sequence[str], keys: Keys) -> None:
    counts = Counter(keys)
    twins = [name for name, key in zip(names, keys, strict=True) if key is not None and counts[key] > 1]
    if twins:
        warn(
            f"{sensor}: {len(twins)} files share their number with another ({', '.join(twins[:4])}), and are not "
            "paired. Remove the copies, or narrow 'data' with a glob."
        )
