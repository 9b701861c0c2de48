"""A client of the Foxglove WebSocket protocol, version 1.

The server lists its channels in JSON (``advertise``, ``unadvertise``), the client answers ``subscribe``, and each
message then comes as a binary frame. The layouts follow the ``protocol`` module of foxglove/foxglove-sdk.
"""

import json
import struct
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any

from rigcal.errors import InputError
from rigcal.files.limits import MAX_MESSAGE_BYTES
from rigcal.sensors.bags.message_types import read_message
from rigcal.sensors.bags.records import Topic, topic_of

# Bridges that are built on the SDK accept only the first, and older ones only the second. The messages are alike.
_SUBPROTOCOLS: Any = ("foxglove.sdk.v1", "foxglove.websocket.v1")
_MESSAGE_DATA = 1
# Opcode, subscription, and the bridge's time of receipt in nanoseconds.
_MESSAGE_HEADER = struct.Struct("<BIQ")
_POLL = 0.1
_CONNECT_TIMEOUT = 3.0
# A bridge lists its channels in several messages, within this many seconds.
_SETTLING = 0.3


@dataclass(frozen=True)
class Channel:
    id: int
    topic: Topic
    schema_name: str
    schema_encoding: str
    schema: str
    # Only a message tells it.
    frame_id: str = ""


@dataclass(frozen=True)
class Delivery:
    """``log_time`` is when the bridge got the message, on its clock, and ``host_time`` when this computer did."""

    channel: Channel
    content: bytes
    log_time: float
    host_time: float

    def read(self, where: str) -> Any:
        return read_message(self.content, self.channel.topic, where)


Chooser = Callable[[Collection[Channel]], Sequence[Channel]]


def deliveries(url: str, address: str, choose: Chooser, stop: Event) -> Iterator[Delivery | None]:
    """The messages of the channels that ``choose`` picks, which it does anew as they come and go.

    None stands for a moment without one. ``address`` names the bridge in errors.
    """
    from websockets.exceptions import WebSocketException
    from websockets.sync.client import connect

    try:
        with connect(
            url,
            subprotocols=_SUBPROTOCOLS,
            compression=None,
            proxy=None,
            open_timeout=_CONNECT_TIMEOUT,
            close_timeout=_POLL,
            max_size=MAX_MESSAGE_BYTES,
        ) as connection:
            yield from _Session(connection, address, choose).run(stop)
    except InputError:
        raise
    except (OSError, ValueError, WebSocketException) as error:
        cause = str(error).replace(url, address) or "it does not answer"
        raise InputError(
            f"{address}: no connection to foxglove_bridge ({cause}). Check that it runs, at this address and port."
        ) from None


class _Session:
    def __init__(self, connection: Any, address: str, choose: Chooser) -> None:
        self._connection, self._address, self._choose = connection, address, choose
        self._channels: dict[int, Channel] = {}
        self._subscribed: dict[int, Channel] = {}
        self._next_subscription = 0
        self._choose_at: float | None = time.monotonic() + _SETTLING

    def run(self, stop: Event) -> Iterator[Delivery | None]:
        while not stop.is_set():
            if self._choose_at is not None and time.monotonic() > self._choose_at:
                self._subscribe()
            try:
                frame = self._connection.recv(_POLL)
            except TimeoutError:
                yield None
                continue
            if isinstance(frame, str):
                self._note_channels(frame)
            else:
                yield self._delivery(frame)

    def _subscribe(self) -> None:
        self._choose_at = None
        for channel in self._choose(self._channels.values()):
            if channel not in self._subscribed.values():
                self._next_subscription += 1
                self._subscribed[self._next_subscription] = channel
                subscription = {"id": self._next_subscription, "channelId": channel.id}
                self._connection.send(json.dumps({"op": "subscribe", "subscriptions": [subscription]}))

    def _note_channels(self, text: str) -> None:
        try:
            message = json.loads(text)
            if message["op"] == "advertise":
                self._channels |= {channel.id: channel for channel in map(_channel, message["channels"])}
                self._choose_at = self._choose_at or time.monotonic() + _SETTLING
            elif message["op"] == "unadvertise":
                gone = set(message["channelIds"])
                self._channels = {key: one for key, one in self._channels.items() if one.id not in gone}
                self._subscribed = {key: one for key, one in self._subscribed.items() if one.id not in gone}
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(
                f"{self._address}: does not speak Foxglove's protocol. Give foxglove_bridge's port, not rosbridge's."
            ) from None

    def _delivery(self, frame: bytes) -> Delivery | None:
        if len(frame) < _MESSAGE_HEADER.size:
            return None
        opcode, subscription, log_time = _MESSAGE_HEADER.unpack_from(frame)
        if opcode != _MESSAGE_DATA or subscription not in self._subscribed:
            return None
        return Delivery(self._subscribed[subscription], frame[_MESSAGE_HEADER.size :], log_time * 1e-9, time.time())


def _channel(fields: Any) -> Channel:
    kind, encoding = str(fields["schemaName"]), str(fields["encoding"])
    usual = "ros1msg" if encoding == "ros1" else "ros2msg"
    topic = topic_of(str(fields["topic"]), kind, encoding)
    return Channel(int(fields["id"]), topic, kind, str(fields.get("schemaEncoding", usual)), str(fields["schema"]))
