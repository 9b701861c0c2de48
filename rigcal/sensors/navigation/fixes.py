"""An antenna's positions from sensor_msgs/NavSatFix, an NMEA log or a table."""

import re
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import read_columns
from rigcal.files.text import read_text
from rigcal.geometry.geodesy import enu_from_geodetic
from rigcal.models.motion import Fixes
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.in_memory import holds_positions
from rigcal.sensors.navigation.pose_columns import POSE_NAMES, has_orientation, read_positions
from rigcal.sensors.navigation.poses import POSE_TYPES
from rigcal.sensors.navigation.samples import in_time_order, open_topic, sequence_in_time_order

FIX_TYPES = ("sensor_msgs/NavSatFix",)
_PLAIN_COLUMNS = 4
# A logger may put its own stamp before a sentence.
_SENTENCE = re.compile(r"\$[A-Z]{2}(GGA|RMC|ZDA),\S*")
_DAY = 86400


def holds_fixes(spec: SourceSpec) -> bool:
    """Whether a navigation sensor's data are positions alone."""
    if spec.sequence is not None:
        return holds_positions(spec)
    if find_bag_files(spec.data):
        bag = open_bag(spec.data)
        if spec.topic is None:
            return bool(bag.of_types(FIX_TYPES)) and not bag.of_types(POSE_TYPES)
        return spec.topic.strip("/") in (name.strip("/") for name in bag.of_types(FIX_TYPES))
    if not spec.data.is_file():
        return False
    if _is_nmea(spec.data):
        return True
    table = read_columns(spec.data, POSE_NAMES)
    return not has_orientation(table) if table.headings else len(table.with_values()) == _PLAIN_COLUMNS


def open_fixes(spec: SourceSpec, near: float) -> Fixes:
    """``near`` is a time within the drive, which dates an NMEA log that has only times of day."""
    if spec.sequence is not None:
        return Fixes(*sequence_in_time_order(spec, ("x", "y", "z")))
    if find_bag_files(spec.data):
        return Fixes(*_from_bag(spec))
    if not spec.data.is_file():
        raise InputError(f"{spec.data}: there is no such file. Give an NMEA log, a table of positions or a bag.")
    return Fixes(*(_from_nmea(spec.data, near) if _is_nmea(spec.data) else _from_table(spec.data)))


def _is_nmea(path: Path) -> bool:
    return bool(_SENTENCE.search(read_text(path)))


def _from_bag(spec: SourceSpec) -> tuple[Floats, Floats]:
    messages = open_topic(spec, FIX_TYPES)
    indices, rows = [], []
    for index, fix in messages.readable():
        indices.append(index)
        rows.append((fix.latitude, fix.longitude, fix.altitude) if fix.status.status >= 0 else (np.nan,) * 3)
    where = f"{spec.data}, {messages.topic.name}"
    times, geodetic = in_time_order(messages.host_times[indices], np.reshape(rows, (-1, 3)), indices, where, "message")
    return times, _local(geodetic)


def _from_nmea(path: Path, near: float) -> tuple[Floats, Floats]:
    """Positions are GGA's. Its height is above the geoid, whose own height is added back."""
    import pynmea2

    lines, rows, latest = [], [], near
    for number, line in enumerate(read_text(path).split("\n"), 1):
        found = _SENTENCE.search(line)
        if found is None:
            continue
        row = [np.nan] * 4
        try:
            sentence = pynmea2.parse(found[0])
            if found[1] != "GGA":
                latest = sentence.datetime.timestamp()
            elif sentence.gps_qual:
                clock = sentence.timestamp
                of_day = 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
                latest = of_day + _DAY * round((latest - of_day) / _DAY)
                row = [latest, sentence.latitude, sentence.longitude, sentence.altitude + float(sentence.geo_sep or 0)]
        except (ValueError, TypeError, AttributeError, IndexError):
            pass
        if found[1] == "GGA":
            lines.append(number)
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: holds no GGA sentence, and only those have a height. Set the receiver to log GGA.")
    values = np.array(rows)
    # Sentences ahead of the first date were put on the day of ``near``.
    dated = values[:, 0] + _DAY * np.round((latest - values[:, 0]) / _DAY)
    times, geodetic = in_time_order(dated, values[:, 1:], lines, path, "line")
    return times, _local(geodetic)


def _from_table(path: Path) -> tuple[Floats, Floats]:
    table = read_columns(path, POSE_NAMES)
    if table.headings:
        times, positions = table.times(), read_positions(table)
        if times is None:
            raise table.lacks("a time", "Name its column time.")
    else:
        columns = table.with_values()
        if len(columns) != _PLAIN_COLUMNS:
            raise InputError(f"{path}: {len(columns)} columns are no known positions. Write 'time x y z', or headings.")
        times, positions = table.seconds(columns[0]), np.column_stack([table.numbers(column) for column in columns[1:]])
    return in_time_order(times, positions, table.lines, path, "line")


def _local(degrees_and_height: Floats) -> Floats:
    geodetic = degrees_and_height * [np.radians(1), np.radians(1), 1]
    return enu_from_geodetic(geodetic, geodetic[0])
