"""Bridges on loopback: foxglove-sdk's own server, and one that shakes hands as foxglove_bridge did before it."""

import json
import struct
import time
from contextlib import contextmanager, suppress

import foxglove
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from rigcal.sensors.bags.message_types import type_store
from rigcal.simulation.recording_bags import serialised
from tests.sources.helpers import running


def schema_of(message, encoding):
    kind = message.type.replace("/", "/msg/")
    text = type_store(encoding).generate_msgdef(kind, ros_version=1 if encoding == "ros1" else 2)[0]
    return (message.type, "ros1msg", text) if encoding == "ros1" else (kind, "ros2msg", text)


@contextmanager
def sdk_bridge(messages_at, encoding="cdr", port=0, period=0.04):
    """Publishes ``messages_at(time)`` at a steady rate, and yields its address."""
    context, channels = foxglove.Context(), {}
    server = foxglove.start_server(host="127.0.0.1", port=port, context=context)

    def publish(stop):
        now = time.time()
        while not stop.wait(max(now - time.time(), 0)):
            for message in messages_at(now):
                if message.topic not in channels:
                    name, language, text = schema_of(message, encoding)
                    schema = foxglove.Schema(name=name, encoding=language, data=text.encode())
                    channels[message.topic] = foxglove.Channel(
                        message.topic, schema=schema, message_encoding=encoding, context=context
                    )
                channels[message.topic].log(serialised(message, encoding))
            now += period

    try:
        with running(publish):
            yield f"ws://127.0.0.1:{server.port}"
    finally:
        server.stop()


@contextmanager
def plain_server(handle):
    def quietly(connection):
        with suppress(ConnectionClosed):
            handle(connection)

    server = serve(quietly, "127.0.0.1", 0, subprotocols=["foxglove.websocket.v1"])
    with running(lambda _: server.serve_forever()), server:
        yield f"ws://127.0.0.1:{server.socket.getsockname()[1]}"


def old_bridge(message):
    """Its driver restarts after three messages, so the topic comes back on another channel."""
    name, _, text = schema_of(message, "ros1")

    def handle(connection):
        connection.send(json.dumps({"op": "serverInfo", "name": "old", "capabilities": []}))
        for number in (7, 8):
            channel = {"id": number, "topic": message.topic, "encoding": "ros1", "schemaName": name, "schema": text}
            connection.send(json.dumps({"op": "advertise", "channels": [channel]}))
            (asked,) = json.loads(connection.recv())["subscriptions"]
            assert asked["channelId"] == number
            connection.send(struct.pack("<BQ", 2, 0))
            for _ in range(3):
                connection.send(struct.pack("<BIQ", 1, asked["id"], time.time_ns()) + serialised(message, "ros1"))
            connection.send(json.dumps({"op": "unadvertise", "channelIds": [number]}))
        connection.recv()

    return plain_server(handle)
