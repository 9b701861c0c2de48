"""What the readers of poses, IMUs and antennas share."""

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import warn_of_rows
from rigcal.files.schema import validate
from rigcal.files.times import require_unrounded
from rigcal.sensors.bags.bag import Messages, open_bag
from rigcal.sensors.bags.clocks import ClockOptions
from rigcal.sensors.in_memory import sequence_rows

MIN_SAMPLES = 8


def open_topic(spec: SourceSpec, types: Sequence[str]) -> Messages:
    options = validate(ClockOptions, spec.options, f"{spec.data}: options")
    return open_bag(spec.data).messages(spec.topic, types).on_clock(options.clock)


def sequence_in_time_order(spec: SourceSpec, columns: Sequence[str]) -> tuple[Floats, Floats]:
    times, rows = sequence_rows(spec, columns)
    return in_time_order(times, rows, list(range(len(rows))), spec.data, "row")


def in_time_order(times: Floats, values: Floats, numbers: list[int], where: object, noun: str) -> tuple[Floats, Floats]:
    """The whole rows, at rising times. The others are named by their ``numbers``, each a line or a message."""
    is_whole = np.isfinite(times) & np.isfinite(values).all(axis=1)
    if is_whole.sum() < MIN_SAMPLES:
        raise InputError(f"{where}: holds {is_whole.sum()} usable samples. Check the columns, and record for longer.")
    require_unrounded(np.unique(np.column_stack([times, values])[is_whole], axis=0)[:, 0], where)
    rows = np.flatnonzero(is_whole)[np.unique(times[is_whole], return_index=True)[1]]
    left_out = np.delete(np.array(numbers), rows).tolist()
    warn_of_rows(where, noun, left_out, "there is no measurement, or its time repeats an earlier one")
    return times[rows], values[rows]
