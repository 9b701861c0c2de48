"""Rates and accelerations from sensor_msgs/Imu, a table such as EuRoC's, or KITTI's oxts."""

from itertools import chain

import numpy as np

from rigcal.config.sensors import SourceSpec
from rigcal.files.headings import ACCELERATION, ANGULAR_RATE
from rigcal.files.time_columns import TIME_NAMES
from rigcal.models.motion import STANDARD_GRAVITY, ImuSamples
from rigcal.sensors.navigation.log import MIN_SAMPLES, LogKind, MotionLog, table_of_rows
from rigcal.sensors.navigation.options import axes_matrix
from rigcal.sensors.navigation.reading import Reading
from rigcal.sensors.navigation.tables import IMU_TYPES
from rigcal.sensors.navigation.validity import WILD, ZEROS, wild_vectors

_RATES, _FORCES = (
    [tuple(pattern.replace("@", axis) for axis in "xyz") for pattern in patterns]
    for patterns in (
        ("[wg]_?@|w_[a-z]+_[a-z]+_@", "(.*_)?(gyro?(scope)?|omega|ang(ular)?_?(vel(ocity)?|rate)|rate)_?@|@_?gyro?"),
        ("[af]_?@|a_[a-z]+_[a-z]+_@", "(.*_)?(lin(ear)?_?)?acc(el(eration|erometer)?)?_?@|@_?acc(el)?"),
    )
)
# With no headings, the order is that of EuRoC and TUM-VI.
_IMU = LogKind("IMU samples", (*TIME_NAMES, *chain(*_RATES, *_FORCES)), IMU_TYPES, ("time wx wy wz ax ay az",))
# A parked vehicle's usual rate says nothing of what is wild, so it counts as at least this, in rad/s or in deg/s.
_LEAST_USUAL_RATE = 2.0
# Gravity is most of the mean specific force. In g, that lies within this of one.
_G_TOLERANCE = 0.1


@np.errstate(all="ignore")
def open_imu(spec: SourceSpec, near: float = 0, reading: Reading | None = None) -> ImuSamples:
    """``near`` is a time within the drive, for a log that has no date. ``reading`` is told how the log was taken."""
    log = MotionLog(spec, _IMU, near, reading, table_of_rows(spec, "wx wy wz ax ay az"))
    of_rates, of_forces = log.table.find_all(*_RATES), log.table.find_all(*_FORCES)
    if of_rates is None:
        raise log.lacks("the rates", "wx wy wz")
    if of_forces is None:
        raise log.lacks("the accelerations", "ax ay az")
    times = log.required_times()
    rates = log.measured(of_rates, "wx wy wz", ANGULAR_RATE, "rad/s")
    forces = log.measured(of_forces, "ax ay az", ACCELERATION, "m/s2")
    values = np.hstack([rates, forces])
    faults = {
        "a value is missing": np.isnan(values).any(axis=1),
        ZEROS: ~values.any(axis=1),
        WILD: wild_vectors(rates, _LEAST_USUAL_RATE) | wild_vectors(forces, STANDARD_GRAVITY),
    }
    rows = log.valid_rows(times, [values], faults, MIN_SAMPLES)
    mean_force = np.linalg.norm(forces[rows].mean(axis=0))
    if not log.states_unit(of_forces, ACCELERATION) and abs(mean_force - 1) < _G_TOLERANCE:
        forces = log.measured(of_forces, "ax ay az", ACCELERATION, "g")
        log.reading.notes.append(f"Its mean acceleration measures {mean_force:.2f}, so it is taken to be in g.")
    # A rate is an axial vector, which a mirror reverses.
    flu_from_body = axes_matrix(log.options.axes.body or "flu")
    rates = np.linalg.det(flu_from_body) * rates[rows] @ flu_from_body.T
    return ImuSamples(times[rows], rates, forces[rows] @ flu_from_body.T)
