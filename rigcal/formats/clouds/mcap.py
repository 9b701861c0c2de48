"""A drive's coloured clouds, images and frame tree as one MCAP file for Foxglove."""

import base64

import numpy as np

from rigcal.arrays import Bools, Image
from rigcal.formats import mcap
from rigcal.formats.calibration import Calibration
from rigcal.formats.clouds.records import pack
from rigcal.formats.exchange.lenses import with_lenses
from rigcal.formats.exchange.names import identifiers
from rigcal.formats.mcap import INTEGER, QUATERNION, STRING, TIME, VECTOR, array_of, record
from rigcal.geometry.frame_tree import Joint
from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan

_BYTES = {"type": "string", "contentEncoding": "base64"}
_CLOUD = record(
    "foxglove.PointCloud",
    timestamp=TIME,
    frame_id=STRING,
    pose=record("foxglove.Pose", position=VECTOR, orientation=QUATERNION),
    point_stride=INTEGER,
    fields=array_of(record("foxglove.PackedElementField", name=STRING, offset=INTEGER, type=INTEGER)),
    data=_BYTES,
)
_IMAGE = record("foxglove.CompressedImage", timestamp=TIME, frame_id=STRING, data=_BYTES, format=STRING)
_NUMERIC_TYPES = {"u1": 1, "u2": 3, "f4": 7, "f8": 8}
_AT_ORIGIN = {"position": dict.fromkeys("xyz", 0), "orientation": {"x": 0, "y": 0, "z": 0, "w": 1}}


class CloudRecording:
    """Call ``advance`` for each instant, then add its clouds and images."""

    def __init__(self, writer: mcap.FoxgloveWriter, calibration: Calibration) -> None:
        self._writer, self._time_ns = writer, 0
        self._calibration, _ = with_lenses(calibration, mcap.LENSES)
        self._topics = identifiers(calibration.tree.frames) | identifiers(calibration.cameras)
        self._world = "world"
        while self._world in calibration.tree.frames:
            self._world += "_"

    def advance(self, time: float, world_from_root: Transform | None) -> None:
        """The frame tree is repeated, so that it is there wherever a viewer seeks to."""
        self._time_ns = max(round(time * 1e6), 0) * 1000
        self._writer.write_calibration(self._calibration, self._time_ns)
        if world_from_root is not None:
            joints = {self._calibration.tree.root: Joint(self._world, world_from_root)}
            self._writer.write_transforms(joints, self._time_ns)

    def add_cloud(self, frame: str, scan: Scan, rgb: Image, seen: Bools | None = None) -> None:
        channels = [*rgb.T, np.full(len(rgb), 255, np.uint8)]
        records = pack(scan, dict(zip(("red", "green", "blue", "alpha"), channels, strict=True)), seen)
        fields = [
            {"name": name, "offset": offset, "type": _NUMERIC_TYPES[kind.str[1:]]}
            for name, (kind, offset, *_) in (records.dtype.fields or {}).items()
        ]
        layout = {"pose": _AT_ORIGIN, "point_stride": records.itemsize, "fields": fields}
        self._add(frame, "points", _CLOUD, layout, records.tobytes())

    def add_jpeg(self, camera: str, content: bytes) -> None:
        self._add(camera, "image", _IMAGE, {"format": "jpeg"}, content)

    def _add(self, frame: str, topic: str, schema: mcap.Schema, layout: dict, data: bytes) -> None:
        header = {"timestamp": mcap.timestamp(self._time_ns), "frame_id": frame}
        message = header | layout | {"data": base64.b64encode(data).decode()}
        self._writer.write(f"/{self._topics[frame]}/{topic}", schema, message, self._time_ns)
