"""An antenna's positions from sensor_msgs/NavSatFix, an NMEA log or a table, or those of poses."""

from dataclasses import replace

import numpy as np

from rigcal.config.sensors import SourceSpec
from rigcal.errors import warn
from rigcal.models.motion import Fixes
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.in_memory import holds_positions
from rigcal.sensors.navigation.attitudes import attitude_columns, direction_columns
from rigcal.sensors.navigation.log import MIN_SAMPLES, LogKind, MotionLog, table_of_rows
from rigcal.sensors.navigation.options import axes_matrix
from rigcal.sensors.navigation.poses import POSES, TUM_LAYOUT
from rigcal.sensors.navigation.positions import read_positions
from rigcal.sensors.navigation.reading import Reading
from rigcal.sensors.navigation.tables import FIX_TYPES, POSE_TYPES

_FIXES = LogKind("fixes", POSES.names, FIX_TYPES, ("time x y z", TUM_LAYOUT), reads_nmea=True)


def holds_fixes(spec: SourceSpec) -> bool:
    """Whether a navigation sensor's data are positions alone."""
    if spec.sequence is not None:
        return holds_positions(spec)
    if find_bag_files(spec.data):
        return _is_topic_of_fixes(spec) and (spec.topic is not None or not open_bag(spec.data).of_types(POSE_TYPES))
    if not spec.data.is_file():
        return False
    table = MotionLog(spec, replace(_FIXES, noun="poses", layouts=(*POSES.layouts, *_FIXES.layouts)), 0, None).table
    return not attitude_columns(table)


@np.errstate(all="ignore")
def open_fixes(spec: SourceSpec, near: float, reading: Reading | None = None) -> Fixes:
    """``near`` is a time within the drive, for a log that has no date. ``reading`` is told how the log was taken."""
    kind = _FIXES
    if find_bag_files(spec.data) and not _is_topic_of_fixes(spec):
        kind = replace(kind, message_types=(*FIX_TYPES, *POSE_TYPES))
    log = MotionLog(spec, kind, near, reading, table_of_rows(spec, "x y z"))
    positions, times = read_positions(log), log.required_times()
    faults = {"the position is missing": ~np.all(np.isfinite(positions.values), axis=1), **positions.faults()}
    rows = log.valid_rows(times, [positions.values], faults, MIN_SAMPLES)
    if getattr(spec, "type", None) == "navigation":
        log.reading.notes.append(
            "It holds positions alone, so it is taken as an antenna, whose rotation means nothing."
        )
        for column in direction_columns(log.table):
            warn(f"{log.table.path}: {log.table.quoted(column)} is no attitude without a roll and a pitch. Not used.")
    metres = positions.at(rows).in_metres()
    is_left_handed = positions.axes and np.linalg.det(axes_matrix(positions.axes)) < 0
    return Fixes(times[rows], metres @ axes_matrix(positions.axes or "enu").T if is_left_handed else metres)


def _is_topic_of_fixes(spec: SourceSpec) -> bool:
    topics = [name.strip("/") for name in open_bag(spec.data).of_types(FIX_TYPES)]
    return bool(topics) if spec.topic is None else spec.topic.strip("/") in topics
