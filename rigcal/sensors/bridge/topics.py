"""One sensor's topic on a bridge."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from threading import Event

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.sensors.bags.message_types import header_stamp
from rigcal.sensors.bags.records import ROS_ENCODINGS
from rigcal.sensors.bridge.protocol import Channel, Delivery, deliveries
from rigcal.sensors.link import Link
from rigcal.sensors.source import PATIENCE, Sample, without_password

# A stamp this near the time of arrival, in seconds, is on the host's clock.
_SAME_CLOCK = 2.0
# A bridge whose time is further than this from ours runs on a replay's or a simulation's, at any pace.
_WALL_CLOCK = 86_400
MAX_LISTED_TOPICS = 40

# Picks the channel that goes with a sensor's own, from all that there are.
Companion = Callable[[Channel, Collection[Channel]], Channel | None]


def is_bridge(spec: SourceSpec) -> bool:
    return (spec.url or "").lower().startswith(("ws://", "wss://"))


def of_types(channels: Collection[Channel], types: Sequence[str]) -> Mapping[str, Channel]:
    return {one.topic.name: one for one in channels if one.topic.type in types and one.topic.encoding in ROS_ENCODINGS}


class BridgeTopic:
    """With no ``topic`` in the spec, the only one of these ``types``."""

    def __init__(self, spec: SourceSpec, types: Sequence[str], companion: Companion | None = None) -> None:
        self.spec, self.types, self.link = spec, types, Link("messages")
        self.address = without_password(spec.url or "")
        self._companion = companion
        self._offered: list[Channel] = []
        self._least_lag, self._last_log_time = float("inf"), 0.0

    def deliveries(self, stop: Event) -> Iterator[Delivery]:
        """The sensor's messages and its companion's. Silence is an error, so that nobody waits on a wrong topic."""
        heard, self._least_lag = time.monotonic(), float("inf")
        self.link.restart()
        for delivery in deliveries(self.spec.url or "", self.address, self._choose, stop):
            if delivery and self.is_own(delivery):
                heard = time.monotonic()
                self._count(delivery)
            if delivery:
                yield delivery
            if time.monotonic() - heard > PATIENCE:
                raise InputError(self.why_silent())

    def is_own(self, delivery: Delivery) -> bool:
        return delivery.channel.topic.type in self.types

    def where(self, delivery: Delivery) -> str:
        return f"{self.address}, {delivery.channel.topic.name}"

    def sample(self, delivery: Delivery) -> Sample:
        stamp = header_stamp(delivery.content, delivery.channel.topic)
        if abs(stamp - delivery.host_time) < _SAME_CLOCK:
            return Sample(str(self.link.received - 1), host_time=stamp)
        return Sample(str(self.link.received - 1), host_time=delivery.host_time, device_time=stamp or None)

    def why_silent(self) -> str:
        fitting = self._fitting(self._offered)
        if len(fitting) == 1:
            return f"{self.address}: no message on {fitting[0].topic.name}. Check that its driver runs."
        kinds = " or ".join(dict.fromkeys(kind.partition("/")[2] for kind in self.types))
        named = f" {self.spec.topic!r}" if self.spec.topic else ""
        problem = f"several topics hold {kinds}" if fitting else f"there is no topic{named} of type {kinds}"
        likely_first = sorted(self._offered, key=lambda one: one.topic.type not in self.types)
        listed = "".join(f"\n  {one.topic.name} ({one.topic.type})" for one in likely_first[:MAX_LISTED_TOPICS])
        return f"{self.address}: {problem}. Start its driver, or set 'topic' to a fitting one of these:{listed}"

    def _fitting(self, channels: Collection[Channel]) -> list[Channel]:
        wanted = (self.spec.topic or "").strip("/")
        return [one for name, one in of_types(channels, self.types).items() if wanted in ("", name.strip("/"))]

    def _choose(self, channels: Collection[Channel]) -> list[Channel]:
        self._offered = list(channels)
        fitting = self._fitting(channels)
        if len(fitting) > 1:
            raise InputError(self.why_silent())
        companion = self._companion(fitting[0], channels) if fitting and self._companion else None
        return [companion, *fitting] if companion else fitting

    def _count(self, delivery: Delivery) -> None:
        stamp = header_stamp(delivery.content, delivery.channel.topic)
        self.link.count_by_stamp(stamp or delivery.log_time, delivery.host_time)
        # The least lag so far is the offset between the two clocks, and the rest was spent in the bridge's queue.
        lag = time.monotonic() - delivery.log_time
        self._least_lag = min(self._least_lag, lag) if delivery.log_time > self._last_log_time else lag
        self._last_log_time = delivery.log_time
        self.link.backlog = lag - self._least_lag if abs(delivery.host_time - delivery.log_time) < _WALL_CLOCK else 0.0
