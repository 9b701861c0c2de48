"""Images and scans that were decoded for the search, kept for the stages that would decode them again."""

from collections.abc import Hashable
from threading import Lock
from typing import Generic, TypeVar

Value = TypeVar("Value")

# For the images, and again for the scans: forty images of three megapixels.
MAX_BYTES = 120_000_000


class Memory(Generic[Value]):
    """Keeps what it is offered until it is full. The stages take the views in order, so evicting gains nothing."""

    def __init__(self, keeps: bool = True) -> None:
        self._kept: dict[Hashable, Value] = {}
        self._room = MAX_BYTES if keeps else 0
        self._lock = Lock()

    def offer(self, key: Hashable, value: Value, size: int) -> None:
        with self._lock:
            if size <= self._room and key not in self._kept:
                self._kept[key] = value
                self._room -= size

    def get(self, key: Hashable) -> Value | None:
        return self._kept.get(key)
