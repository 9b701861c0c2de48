"""A topic of H.264 or H.265, a picture to a message, in which most pictures depend on earlier ones."""

import io
from bisect import bisect
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.errors import InputError, warn
from rigcal.files.limits import MAX_IMAGE_PIXELS, require_within
from rigcal.progress import track
from rigcal.sensors.bags.bag import Messages
from rigcal.sensors.cameras.frame_decoder import FrameDecoder, silence_ffmpeg
from rigcal.sensors.cameras.nal_units import START_CODE, Codec
from rigcal.sensors.source import Sample

_GAP_IN_PERIODS = 1.8


@dataclass
class _Key:
    """A place where decoding can begin. ``picture`` counts the pictures before it, in the order of the messages."""

    message: int
    picture: int
    parameter_sets: bytes
    leading: int = 0
    skipped: int = 0


class BagVideo:
    """Frames are in the order in which they are shown, which with B-frames is not that of the messages."""

    def __init__(self, messages: Messages, codec: Codec) -> None:
        self._messages = messages
        self._sizes = [0] * len(messages)
        self._pictures: list[int] = []
        self._keys: list[_Key] = []
        self._index(codec)
        if not self._keys:
            raise InputError(
                f"{messages.where(0)}: the {codec.name} stream has no key frame with its parameter sets, in Annex B's "
                "form. Start the recorder before the camera, or have the encoder repeat them."
            )
        starts = [key.picture + key.skipped for key in self._keys]
        if starts[0]:
            warn(f"{messages.where(0)}: {starts[0]} frames depend on a key frame from before the recording. Skipped.")
        every = messages.samples()
        shown = sorted(self._pictures, key=lambda message: every[message].host_time or 0)[starts[0] :]
        self.samples: list[Sample] = [replace(every[message], name=str(at)) for at, message in enumerate(shown)]
        starts = [start - starts[0] for start in starts]
        self._decoder = FrameDecoder(starts, self._open_at)
        self._warn_of_gaps(starts)

    def read(self, index: int) -> Image:
        frame = self._decoder.frame(range(len(self.samples))[index])
        if frame is None:
            raise InputError(f"{self.samples[index].path}, {self._messages.topic.name}: frame {index} does not decode.")
        return frame

    def _warn_of_gaps(self, starts: list[int]) -> None:
        """A decoder smears the last picture over one that is lost, and says nothing."""
        steps = np.diff(np.array([sample.host_time for sample in self.samples], float))
        if not len(steps):
            return
        after_gaps = np.flatnonzero(steps > _GAP_IN_PERIODS * np.median(steps)) + 1
        if len(dependent := np.setdiff1d(after_gaps, starts)):
            warn(
                f"{self.samples[0].path}, {self._messages.topic.name}: frames are missing at {len(dependent)} places, "
                f"first before frame {dependent[0]}. "
                "If the recorder lost them, those up to the next key frame are smeared."
            )

    def _index(self, codec: Codec) -> None:
        # The latest of each distinct parameter set comes last, and so holds.
        parameter_sets: dict[bytes, None] = {}
        for index, message in track(self._messages.readable(), "Indexing video", len(self._messages)):
            self._sizes[index] = len(message.data)
            picture = None
            for kind, unit in codec.units(message.data.tobytes()):
                if kind in codec.parameter_sets:
                    parameter_sets.pop(unit, None)
                    parameter_sets[unit] = None
                elif kind in codec.pictures:
                    picture = kind
            if picture is None:
                continue
            if picture in codec.keys and parameter_sets:
                self._keys.append(_Key(index, len(self._pictures), START_CODE + START_CODE.join(parameter_sets)))
            elif self._keys:
                self._keys[-1].leading += picture in codec.leading
                self._keys[-1].skipped += picture in codec.skipped
            self._pictures.append(index)

    def _open_at(self, stretch: int) -> cv2.VideoCapture:
        """From one key to the next, so that a picture that is lost cannot put later stretches out of step."""
        key, stop = self._keys[stretch], len(self._messages)
        if stretch + 1 < len(self._keys):
            following = self._keys[stretch + 1]
            stop = following.message
            if following.skipped:
                stop = self._pictures[following.picture + following.leading] + 1
        stream = _Stream(self._messages, key, self._sizes[key.message : stop])
        silence_ffmpeg()
        capture = cv2.VideoCapture(stream, cv2.CAP_FFMPEG, [])  # type: ignore[call-overload]
        pixels = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
        require_within(self._messages.where(key.message), "pixels", pixels, MAX_IMAGE_PIXELS, "Scale the video down.")
        return capture


class _Stream(io.BufferedIOBase):
    """The parameter sets and the messages from a key on, as one file that is never in memory as a whole."""

    def __init__(self, messages: Messages, key: _Key, sizes: list[int]) -> None:
        self._messages, self._key = messages, key
        self._ends = list(accumulate(sizes, initial=len(key.parameter_sets)))
        self._position = 0
        self._part, self._content = 0, key.parameter_sets

    def read(self, size: Any = -1) -> bytes:
        part = bisect(self._ends, self._position)
        if part == len(self._ends):
            return b""
        if part != self._part:
            try:
                content = self._messages.read(self._key.message + part - 1).data if part else self._key.parameter_sets
            except InputError:
                return b""  # the frame is named by whoever asked for it
            self._part, self._content = part, bytes(content)
        start = len(self._content) - (self._ends[part] - self._position)
        piece = self._content[start : start + size]
        self._position += len(piece)
        return piece

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_CUR: self._position, io.SEEK_END: self._ends[-1]}.get(whence, 0)
        return self._position
