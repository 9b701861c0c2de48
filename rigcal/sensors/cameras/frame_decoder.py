"""Any frame of a stream that only decodes forwards, for threads that ask in roughly rising order."""

import os
import threading
from bisect import bisect
from collections.abc import Callable, Sequence

import cv2

from rigcal.arrays import Image

_KEPT_BYTES = 256 << 20


def silence_ffmpeg() -> None:
    """It would print its own complaints about a damaged stream."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")


class FrameDecoder:
    """``starts`` are the frames at which decoding can begin, and ``open_at`` opens the stream at the nth of them."""

    def __init__(self, starts: Sequence[int], open_at: Callable[[int], cv2.VideoCapture]) -> None:
        self._starts, self._open_at = starts, open_at
        self._lock = threading.Lock()
        self._capture: cv2.VideoCapture | None = None
        self._stretch = self._next = 0
        self._recent: dict[int, Image] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A worker on another machine opens the stream afresh."""
        return type(self), (self._starts, self._open_at)

    def frame(self, index: int) -> Image | None:
        with self._lock:
            if index not in self._recent:
                self._decode_up_to(index)
            return self._recent[index].copy() if index in self._recent else None

    def _decode_up_to(self, index: int) -> None:
        stretch = bisect(self._starts, index) - 1
        if self._capture is None or index < self._next or stretch != self._stretch:
            self._capture, self._stretch, self._next = self._open_at(stretch), stretch, self._starts[stretch]
        # Threads ask slightly out of order, so the frames just before this one are kept for them.
        most_kept = (os.cpu_count() or 1) + 2
        for at in range(self._next, index + 1):
            if self._capture.grab() and index - at < most_kept:
                decoded, frame = self._capture.retrieve()
                if decoded:
                    self._recent[at] = frame
                    while len(self._recent) > min(2 * most_kept, 1 + _KEPT_BYTES // frame.nbytes):
                        del self._recent[next(iter(self._recent))]
        self._next = index + 1
