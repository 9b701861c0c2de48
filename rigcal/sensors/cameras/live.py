"""A camera that is running now, through OpenCV: ``camera://0``, or an RTSP or HTTP stream."""

import time
from collections.abc import Iterator
from itertools import count
from threading import Event

import cv2
from pydantic import PositiveFloat, PositiveInt

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.schema import Schema
from rigcal.sensors.source import PATIENCE, CameraSource, LiveSource, Sample

_LOCAL = "camera://"
_SCHEMES = (_LOCAL, "rtsp://", "rtsps://", "http://", "https://")
_PATIENCE_MS = round(1000 * PATIENCE)


class _Options(Schema):
    width: PositiveInt | None = None
    height: PositiveInt | None = None
    fps: PositiveFloat | None = None


class LiveCamera(LiveSource[Image], CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(_Options)

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return (spec.url or "").lower().startswith(_SCHEMES)

    def listen(self, stop: Event) -> Iterator[tuple[Sample, Image]]:
        capture = self._open()
        try:
            for index in count():
                if stop.is_set():
                    return
                # Grabbing comes before decoding, so the stamp leaves out the time that decoding takes.
                grabbed, host_time = capture.grab(), time.time()
                decoded, image = capture.retrieve() if grabbed else (False, None)
                if not decoded or image is None:
                    raise InputError(
                        f"{self.address}: stopped sending after {index} frames. Check its cable and power."
                    )
                yield Sample(str(index), host_time=host_time), image
        finally:
            capture.release()

    def _open(self) -> cv2.VideoCapture:
        url = self.spec.url or ""
        if url.lower().startswith(_LOCAL):
            device = url[len(_LOCAL) :]
            capture = (
                cv2.VideoCapture(int(device)) if device.isdecimal() and len(device) < 5 else cv2.VideoCapture(device)
            )
        else:
            timeouts = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, _PATIENCE_MS, cv2.CAP_PROP_READ_TIMEOUT_MSEC, _PATIENCE_MS]
            capture = cv2.VideoCapture(url, cv2.CAP_FFMPEG, timeouts)
        if not capture.isOpened():
            raise InputError(f"{self.address}: does not open. Check the address, and that no other program holds it.")
        for setting, value in (
            (cv2.CAP_PROP_FRAME_WIDTH, self._options.width),
            (cv2.CAP_PROP_FRAME_HEIGHT, self._options.height),
            (cv2.CAP_PROP_FPS, self._options.fps),
        ):
            if value:
                capture.set(setting, value)
        return capture
