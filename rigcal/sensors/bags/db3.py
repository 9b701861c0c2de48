"""ROS 2's SQLite storage."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rigcal.sensors.bags.records import HEAD_BYTES, IN_FILE, Entry, Place, topic_of

MAGIC = b"SQLite format 3\0"


def walk(path: Path) -> Iterator[Entry]:
    with _database(path) as database:
        # Some writers leave the serialization format empty; ROS 2 has only ever had one.
        listed = database.execute("SELECT id, name, type FROM topics")
        topics = {key: topic_of(str(name), str(kind), "cdr") for key, name, kind in listed}
        query = f"SELECT id, topic_id, timestamp, substr(data, 1, {HEAD_BYTES}), length(data) FROM messages"
        for row, topic, log_time, head, size in database.execute(query):
            yield Entry(topics[topic], int(log_time) / 10**9, bytes(head or b""), Place(IN_FILE, row, size or 0))


def fetch(path: Path, place: Place) -> bytes:
    with _database(path) as database:
        return bytes(database.execute("SELECT data FROM messages WHERE id = ?", (place.offset,)).fetchone()[0])


@contextmanager
def _database(path: Path) -> Iterator[sqlite3.Connection]:
    """Read-only. A recorder that was killed leaves its last messages in a log, which "immutable" would pass over."""
    has_log = path.with_name(f"{path.name}-wal").exists()
    database = None
    try:
        database = sqlite3.connect(f"{path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}", uri=True)
        # This makes SQLite read a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        # A view in place of a table could compute for ever.
        if database.execute("SELECT 1 FROM sqlite_master WHERE type = 'view'").fetchone():
            raise ValueError("it is a database, but not a bag")
        yield database
    except (sqlite3.Error, TypeError) as error:
        raise ValueError(str(error)) from None
    finally:
        if database is not None:
            database.close()
