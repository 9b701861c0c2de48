"""A GenICam camera, through harvesters and its vendor's GenTL producer: ``genicam://SERIAL``.

Nodes are named as in the Standard Features Naming Convention, and pixel formats as in the Pixel Format one.
"""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from threading import Event, Lock
from types import SimpleNamespace
from typing import Annotated, Any
from urllib.parse import unquote

import numpy as np
from pydantic import Field

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.config.values import RigPath
from rigcal.errors import InputError, suggest
from rigcal.files.schema import Schema
from rigcal.sensors.cameras.bag_images import raw_image
from rigcal.sensors.source import PATIENCE, CameraSource, LiveSource, Sample

_SCHEME = "genicam://"
_POLL = 0.1
# Pixel formats, less their depth, as ROS names them. A Bayer pattern is named by its first row here, and by two there.
_ENCODINGS = {
    **{name: name.lower() for name in ("Mono", "RGB", "BGR", "RGBa", "BGRa")},
    **{"BayerRG": "bayer_rggb", "BayerBG": "bayer_bggr", "BayerGB": "bayer_gbrg", "BayerGR": "bayer_grbg"},
}
_YUV = {"YUV422_8": "yuyv", "YCbCr422_8": "yuyv", "YUV422_8_UYVY": "uyvy", "YUV422Packed": "uyvy"}
# A process can load a producer only once, so its cameras share it. Each is kept with its count of users.
_producers: dict[Path, tuple[Any, int]] = {}
_producers_lock = Lock()

Nodes = dict[str, bool | int | float | str]


class _Options(Schema):
    """``nodes`` are set in their order; a list lets a selector come twice. The pulse is wired to ``pps_line``."""

    cti: RigPath | None = None
    nodes: Nodes | list[Nodes] = {}  # noqa: RUF012
    pps_line: Annotated[int, Field(ge=0, lt=64)] | None = None


class GenicamCamera(LiveSource[Image], CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(_Options)
        self._serial = unquote((spec.url or "")[len(_SCHEME) :]).strip("/")
        if find_spec("harvesters") is None:
            raise InputError(f"{self.address}: needs harvesters. In rigcal's folder, run `pip install '.[genicam]'`.")
        self._cti = (self._options.cti or self._installed_producer()).resolve()
        if not self._cti.is_file():
            raise InputError(f"{self._cti}: no such file. Give the .cti file of the camera's SDK as the option `cti`.")
        self.link.unit = "frames"

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return (spec.url or "").lower().startswith(_SCHEME)

    def listen(self, stop: Event) -> Iterator[tuple[Sample, Image]]:
        from genicam import genapi, gentl

        try:
            with _producer(self._cti) as harvester, self._open(harvester) as camera:
                self._set_up(camera.remote_device.node_map)
                camera.start()
                yield from self._frames(camera, stop)
        except (gentl.GenericException, genapi.GenericException, OSError) as error:
            raise InputError(
                f"{self.address}: {error}. Check its cable and power, and that no other program holds it."
            ) from None

    def _installed_producer(self) -> Path:
        folders = filter(None, os.environ.get("GENICAM_GENTL64_PATH", "").split(os.pathsep))
        found = sorted({file for folder in folders for file in Path(folder).glob("*.cti")})
        if len(found) != 1:
            listed = "".join(f"\n  {file}" for file in found)
            raise InputError(f"{self.address}: give the .cti file of the camera's SDK as the option `cti`.{listed}")
        return found[0]

    def _open(self, harvester: Any) -> Any:
        with _producers_lock:
            # Listing the devices anew closes those that are open, so it waits until this camera is the only user.
            if _producers[self._cti][1] == 1 or not harvester.device_info_list:
                harvester.update()
            serials = [str(device.serial_number) for device in harvester.device_info_list]
            fitting = [index for index, serial in enumerate(serials) if self._serial in ("", serial)]
            if len(fitting) != 1:
                raise InputError(
                    f"{self.address}: {self._cti.name} finds these serial numbers: {', '.join(serials) or 'none'}. "
                    "Write one after genicam://, or check the camera's cable and power."
                )
            return harvester.create(fitting[0])

    def _set_up(self, node_map: Any) -> None:
        given = self._options.nodes
        steps: list[Nodes] = list(given) if isinstance(given, list) else [given]
        if self._options.pps_line is not None and not any("ChunkSelector" in step for step in steps):
            steps.append({"ChunkModeActive": True, "ChunkSelector": "LineStatusAll", "ChunkEnable": True})
        for step in steps:
            _set_nodes(node_map, step, self.address)

    def _frames(self, camera: Any, stop: Event) -> Iterator[tuple[Sample, Image]]:
        heard, last_id = time.monotonic(), None
        pulse = PulseEdges()
        while not stop.is_set():
            if (buffer := camera.try_fetch(timeout=_POLL)) is None:
                if time.monotonic() - heard > PATIENCE:
                    raise InputError(f"{self.address}: no frame for {PATIENCE:.0f} s. Check its trigger and cable.")
                continue
            heard, host_time = time.monotonic(), time.time()
            with buffer:
                image = image_of(buffer.payload.components[0], self.address)
                frame_id, device_time = _frame_id(buffer), device_time_of(buffer)
                is_pulse = pulse.rises(self._line_level(camera.remote_device.node_map), host_time)
            # The count starts over when it runs out of bits.
            self.link.count(0 if frame_id is None or last_id is None else max(frame_id - last_id - 1, 0))
            last_id = frame_id
            if self._options.pps_line is not None:
                self.link.pps = "locked" if pulse.is_beating(host_time) else "absent"
            yield Sample(str(self.link.received - 1), None, host_time, device_time, is_pulse), image

    def _line_level(self, node_map: Any) -> bool:
        """As it was at the exposure, which only the frame's own chunk can tell."""
        if self._options.pps_line is None:
            return False
        if not hasattr(node_map, "ChunkLineStatusAll"):
            raise InputError(f"{self.address}: its frames carry no ChunkLineStatusAll. Remove `pps_line`.")
        return bool(node_map.ChunkLineStatusAll.value >> self._options.pps_line & 1)


class PulseEdges:
    """A pulse may last for several frames. The first is the one that it triggered."""

    _LONGEST_BEAT = 2.5

    def __init__(self) -> None:
        self._was_high, self._rose_at = True, -np.inf

    def rises(self, is_high: bool, host_time: float) -> bool:
        rose, self._was_high = is_high and not self._was_high, is_high
        if rose:
            self._rose_at = host_time
        return rose

    def is_beating(self, host_time: float) -> bool:
        return host_time - self._rose_at < self._LONGEST_BEAT


@contextmanager
def _producer(cti: Path) -> Iterator[Any]:
    from harvesters.core import Harvester

    with _producers_lock:
        harvester, users = _producers.get(cti, (None, 0))
        if harvester is None:
            harvester = Harvester()
            harvester.add_file(str(cti), check_validity=True)
        _producers[cti] = harvester, users + 1
    try:
        yield harvester
    finally:
        with _producers_lock:
            users = _producers.pop(cti)[1] - 1
            if users:
                _producers[cti] = harvester, users
            else:
                harvester.reset()


def _set_nodes(node_map: Any, values: Mapping[str, Any], where: str) -> None:
    from genicam.genapi import GenericException

    known = [name for name in dir(node_map) if name[0].isupper()]
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{where}: the camera has no node '{name}'. {suggest(name, known)}")
        node = getattr(node_map, name)
        choices = getattr(node, "symbolics", ())
        try:
            if hasattr(node, "execute"):
                node.execute()
            elif choices and isinstance(value, bool):  # YAML reads a bare On as true
                node.value = "On" if value else "Off"
            else:
                node.value = value
        except (GenericException, TypeError, ValueError, OverflowError) as error:
            cure = suggest(str(value), choices) if choices else "Check its range, and the order of the nodes."
            raise InputError(f"{where}: {name} cannot be set to {value!r} ({error}). {cure}") from None


def image_of(component: Any, where: str) -> Image:
    """A copy, as the buffer goes back to the camera. harvesters unpacks 10 and 12 bits to 16."""
    name, data = component.data_format, np.ascontiguousarray(component.data)
    family = re.sub(r"\d.*", "", name)
    encoding = f"{_ENCODINGS[family]}{8 * data.itemsize}" if family in _ENCODINGS else _YUV.get(name)
    if encoding is None:
        raise InputError(f"{where}: the pixel format {name} is not read. Set the node PixelFormat to Mono8 or RGB8.")
    layout = {"width": component.width, "height": component.height, "step": data.nbytes // component.height}
    return raw_image(SimpleNamespace(encoding=encoding, is_bigendian=False, data=data.view(np.uint8), **layout), where)


def device_time_of(buffer: Any) -> float | None:
    """In seconds; in ticks where the camera does not tell their rate, which the timeline then finds from the host's."""
    if not buffer.timestamp:
        return None
    try:
        return float(buffer.timestamp / buffer.timestamp_frequency)
    except (AttributeError, ZeroDivisionError):
        return float(buffer.timestamp)


def _frame_id(buffer: Any) -> int | None:
    from genicam.gentl import GenericException

    with suppress(GenericException):
        return int(buffer.module.frame_id)
    return None
