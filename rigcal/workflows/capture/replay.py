"""A recording, played as if its sensors were live."""

import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from threading import Event
from typing import Any

import numpy as np

from rigcal.recording.recording import Recording
from rigcal.sensors.source import Source
from rigcal.sync.by_time import period
from rigcal.workflows.capture.feeds import Feed

# In seconds. Samples that lie further apart than the first are single views, and each is shown for a while.
_LONGEST_PERIOD = 0.6
_HOLD = (1.0, 6.0)
_REPEAT = 0.1
MIN_STREAM_SAMPLES = 10


def replay(recording: Recording, feeds: Mapping[str, Feed], stop: Event, is_settled: Callable[[float], bool]) -> None:
    """``is_settled`` says whether all that was published since a time has been taken or turned down."""
    sources: dict[str, Source[Any]] = {**recording.lidars, **recording.cameras}
    times = {name: stamps for name, stamps in recording.times.items() if stamps is not None}
    is_stream = len(times) == len(sources) and all(
        len(times[name]) > MIN_STREAM_SAMPLES and period(times[name]) < _LONGEST_PERIOD for name in recording.cameras
    )
    if is_stream:
        events = sorted(
            (float(stamps[index]), name, index)
            for name, stamps in times.items()
            for index in np.flatnonzero(np.isfinite(stamps)).tolist()
        )
        offset = time.monotonic() - events[0][0]
        for at, name, index in events:
            if stop.wait(max(at + offset - time.monotonic(), 0)):
                return
            feeds[name].publish(partial(sources[name].read, index), portable=False)
        return
    for group in recording.groups:
        readers = {name: cache(partial(sources[name].read, index)) for name, index in group.members.items()}
        for feed in feeds.values():
            feed.withdraw("It has no sample in this view.")
        start = time.monotonic()
        while (held := time.monotonic() - start) < _HOLD[0] or (held < _HOLD[1] and not is_settled(start)):
            for name, read in readers.items():
                feeds[name].publish(read, portable=False)
            if stop.wait(_REPEAT):
                return
