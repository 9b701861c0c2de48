"""Each sensor's latest sample, and its health. Nothing queues here, so a slow reader sees the present."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

from rigcal.errors import InputError, warn
from rigcal.sensors.encoded import EncodedSource
from rigcal.sensors.link import Link
from rigcal.sensors.source import LiveSource

# In seconds: a sensor is out after this silence, and late after this wait in a queue.
_LONGEST_SILENCE = 2.0
_LONGEST_BACKLOG = 0.4
_RETRY = 1.0
_ARRIVALS_KEPT = 20


@dataclass(frozen=True)
class Frame:
    """``time`` is that of its arrival, on the monotonic clock. A ``portable`` ``decode`` can go to another process."""

    time: float
    decode: Callable[[], Any]
    portable: bool = True

    def to_send(self) -> "Frame":
        return self if self.portable else Frame(self.time, decoded(self.decode()))


def decoded(content: Any) -> Callable[[], Any]:
    return partial(_itself, content)


def _itself(content: Any) -> Any:
    return content


class Feed:
    """One thread publishes, and another reads."""

    def __init__(self, link: Link | None = None) -> None:
        self.link = link or Link()
        self.latest: Frame | None = None
        self._error = ""
        self._arrivals: deque[float] = deque(maxlen=_ARRIVALS_KEPT)

    def publish(self, decode: Callable[[], Any], portable: bool = True) -> None:
        self.latest, self._error = Frame(time.monotonic(), decode, portable), ""
        self._arrivals.append(self.latest.time)

    def withdraw(self, reason: str) -> None:
        self.latest, self._error = None, reason
        self._arrivals.clear()

    @property
    def problem(self) -> str:
        """Empty while its samples can be used."""
        latest = self.latest
        if latest is None:
            return self._error or "Nothing has arrived yet."
        if (silence := time.monotonic() - latest.time) > _LONGEST_SILENCE:
            return f"Silent for {silence:.0f} s."
        if self.link.backlog > _LONGEST_BACKLOG:
            return f"Its messages come {self.link.backlog:.1f} s late. Use a cable, a compressed topic or a lower rate."
        return ""

    @property
    def rate(self) -> float:
        arrivals = self._arrivals.copy()
        if self.problem or len(arrivals) < 2 or arrivals[0] == arrivals[-1]:
            return 0.0
        return (len(arrivals) - 1) / (arrivals[-1] - arrivals[0])


def hear(source: LiveSource[Any], feed: Feed, stop: Event) -> None:
    """Until ``stop``. A sensor that drops out is tried again."""
    while not stop.is_set():
        try:
            if isinstance(source, EncodedSource):
                for _, decode in source.arrivals(stop):
                    feed.publish(decode)
            else:
                for _, content in source.listen(stop):
                    feed.publish(decoded(content))
            feed.withdraw("Its stream has ended.")
        except (InputError, OSError) as error:
            warn(str(error))
            feed.withdraw(str(error))
        stop.wait(_RETRY)
