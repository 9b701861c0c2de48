"""Which samples are no measurements. Tables, bags and NMEA logs all go by these rules."""

import re

import numpy as np
from scipy.ndimage import median_filter

from rigcal.arrays import Bools, Floats
from rigcal.files.columns import Columns
from rigcal.files.tables import to_number
from rigcal.sensors.navigation.reading import Reading
from rigcal.sensors.nmea import NO_FIX_QUALITIES

NO_FIX = "there is no fix, or a manual one"
ZEROS = "its values are all zero"
WILD = "a value is wild"

_QUALITY = "(gps_?|gnss_?)?fix_?qual(ity)?|gps_?qual(ity)?"
_FIX = "(gps_?|gnss_?)?fix(_?(type|status|mode))?|q|(is_?)?valid"
_ROS_STATUS = "(.*_)?status_status"
_COVARIANCE = "covariance|(.*_)?(pose|position|angular_velocity|linear_acceleration)_covariance_?0"
FLAG_NAMES = (_QUALITY, _FIX, _ROS_STATUS, _COVARIANCE)
_WORDS_FOR_NO_FIX = re.compile(r"no[ _-]?(fix|sol.*)?|none|invalid|void|v|manual|false", re.IGNORECASE)
# No recording lasts a year; a time so far from the others was never set, or is in another unit.
_MAX_SECONDS_APART = 3e7
# A value is wild at this many times the usual size. A position is, at as many usual steps from its neighbours.
_WILD_FACTOR = 50
_LEAST_USUAL_STEP = 0.4
_NEIGHBOURS = 9
# Nothing is this large, in any unit.
_LARGEST = 1e12


def flagged(table: Columns, reading: Reading) -> dict[str, Bools]:
    """The rows that the log itself marks as invalid, by reason."""
    faults: dict[str, Bools] = {}
    for column, heading in enumerate(table.headings):
        if found := _flag(table, column, heading.name):
            reason, rows = found
            if rows.all() and re.fullmatch(_COVARIANCE, heading.name):
                reading.notes.append("Every covariance is -1, which is taken to mean that it is unknown.")
                continue
            if rows.all() and reason == NO_FIX:
                reason += f" (to ignore that, add `options: {{columns: {{{heading.name}: null}}}}`)"
            reading.columns[table.label(column)] = "whether the sample is valid"
            faults[reason] = faults.get(reason, False) | rows
    return faults


def _flag(table: Columns, column: int, name: str) -> tuple[str, Bools] | None:
    if name in ("void", "cut_off"):
        return "the fix is void" if name == "void" else "it is cut off or damaged", _flags(table, column) == 1
    if re.fullmatch(_COVARIANCE, name):
        return "its covariance is -1", _flags(table, column) == -1
    if re.fullmatch(_ROS_STATUS, name):
        return NO_FIX, _flags(table, column) < 0
    if re.fullmatch(_QUALITY, name):
        return NO_FIX, np.isin(_flags(table, column), NO_FIX_QUALITIES)
    return (NO_FIX, _flags(table, column) == 0) if re.fullmatch(_FIX, name) else None


def _flags(table: Columns, column: int) -> Floats:
    """A word for no fix is zero, and any other word is NaN."""
    if table.cells.all_numbers is not None:
        return table.numbers(column)
    cells = table.text(column)
    values = {cell: 0 if _WORDS_FOR_NO_FIX.fullmatch(cell) else to_number(cell) for cell in set(cells)}
    return np.array([values[cell] for cell in cells], float)


def is_stray_time(times: Floats, is_valid: Bools) -> Bools:
    known = np.sort(times[is_valid & np.isfinite(times)])
    return ~(np.abs(times - (known[len(known) // 2] if len(known) else 0)) < _MAX_SECONDS_APART)


def wild_vectors(vectors: Floats, least_usual: float) -> Bools:
    """For rates and accelerations, whose unit may yet be wrong."""
    sizes = np.abs(vectors).max(axis=1)
    known = sizes[sizes < _LARGEST]
    return sizes > _WILD_FACTOR * max(np.median(known) if len(known) else 0, least_usual)


def position_faults(positions: Floats) -> dict[str, Bools]:
    """A local frame may start at zero, so zeros are no fix only where the track never comes near them."""
    sizes = np.abs(positions).max(axis=1)
    is_wild, rows = sizes >= _LARGEST, np.flatnonzero((sizes > 0) & (sizes < _LARGEST))
    if len(rows) < _NEIGHBOURS:
        return {WILD: is_wild}
    usual_step = max(np.median(np.abs(np.diff(along_axis[rows]))) for along_axis in positions.T)
    limit = _WILD_FACTOR * max(usual_step, _LEAST_USUAL_STEP)
    for along_axis in (column[rows] for column in positions.T):
        is_wild[rows] |= np.abs(along_axis - median_filter(along_axis, _NEIGHBOURS, mode="mirror")) > limit
    return {ZEROS: (sizes == 0) & (sizes[rows].min() > limit), WILD: is_wild}
