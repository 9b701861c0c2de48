"""Ending a command that listens to live sensors."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event


@contextmanager
def stop_on_sigterm() -> Iterator[Event]:
    """A polite kill sets the event, so that the command ends as on Ctrl-C."""
    stop = Event()
    earlier = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        yield stop
    finally:
        signal.signal(signal.SIGTERM, earlier)
