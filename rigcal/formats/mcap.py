"""MCAP with Foxglove's messages in JSON: the frame tree and the cameras."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from rigcal.files.atomic import StrPath, replacing
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.geometry.frame_tree import Joint

_MODEL_NAMES = {"standard": "plumb_bob", "rational": "rational_polynomial", "fisheye": "kannala_brandt"}
LENSES = tuple(_MODEL_NAMES)

Schema = dict[str, Any]
NUMBER, INTEGER, STRING = ({"type": kind} for kind in ("number", "integer", "string"))


def record(title: str, **properties: Schema) -> Schema:
    return {"title": title, "type": "object", "properties": properties}


def array_of(items: Schema) -> Schema:
    return {"type": "array", "items": items}


TIME = record("time", sec=INTEGER, nsec=INTEGER)
VECTOR = record("foxglove.Vector3", **dict.fromkeys("xyz", NUMBER))
QUATERNION = record("foxglove.Quaternion", **dict.fromkeys("xyzw", NUMBER))
_TRANSFORM = record(
    "foxglove.FrameTransform",
    timestamp=TIME,
    parent_frame_id=STRING,
    child_frame_id=STRING,
    translation=VECTOR,
    rotation=QUATERNION,
)
_TRANSFORMS = record("foxglove.FrameTransforms", transforms=array_of(_TRANSFORM))
_CAMERA = record(
    "foxglove.CameraCalibration",
    timestamp=TIME,
    frame_id=STRING,
    width=INTEGER,
    height=INTEGER,
    distortion_model=STRING,
    **dict.fromkeys("DKRP", array_of(NUMBER)),
)


def timestamp(time_ns: int) -> dict[str, int]:
    return dict(zip(("sec", "nsec"), divmod(time_ns, 10**9), strict=True))


class FoxgloveWriter:
    def __init__(self, stream: IO[bytes]) -> None:
        from mcap.writer import Writer

        self._writer = Writer(stream)
        self._writer.start(library="rigcal")
        self._channels: dict[str, int] = {}

    def write(self, topic: str, schema: Schema, message: Mapping[str, Any], time_ns: int) -> None:
        """Foxglove knows a message by its schema's title."""
        if topic not in self._channels:
            schema_id = self._writer.register_schema(schema["title"], "jsonschema", json.dumps(schema).encode())
            self._channels[topic] = self._writer.register_channel(topic, "json", schema_id)
        self._writer.add_message(self._channels[topic], time_ns, json.dumps(message).encode(), time_ns)

    def write_transforms(self, joints: Mapping[str, Joint], time_ns: int) -> None:
        transforms = [
            {
                "timestamp": timestamp(time_ns),
                "parent_frame_id": joint.parent,
                "child_frame_id": child,
                "translation": dict(zip("xyz", joint.parent_from_child.translation.tolist(), strict=True)),
                "rotation": dict(zip("xyzw", joint.parent_from_child.quaternion_xyzw.tolist(), strict=True)),
            }
            for child, joint in joints.items()
        ]
        self.write("/tf", _TRANSFORMS, {"transforms": transforms}, time_ns)

    def write_calibration(self, calibration: Calibration, time_ns: int) -> None:
        """Its cameras must be among ``LENSES``."""
        self.write_transforms(calibration.tree.joints, time_ns)
        for name, topic in identifiers(calibration.cameras).items():
            camera = calibration.cameras[name]
            message = {
                "timestamp": timestamp(time_ns),
                "frame_id": name,
                "width": camera.image_size[0],
                "height": camera.image_size[1],
                "distortion_model": _MODEL_NAMES[camera.model],
                "D": camera.distortion.tolist(),
                "K": camera.matrix.ravel().tolist(),
                "R": np.eye(3).ravel().tolist(),
                "P": (camera.matrix @ np.eye(3, 4)).ravel().tolist(),
            }
            self.write(f"/{topic}/calibration", _CAMERA, message, time_ns)

    def finish(self) -> None:
        self._writer.finish()


@contextmanager
def open_mcap(path: StrPath) -> Iterator[FoxgloveWriter]:
    with replacing(path, keep_suffix=False) as partial, partial.open("wb") as stream:
        writer = FoxgloveWriter(stream)
        yield writer
        writer.finish()


def write(calibration: Calibration) -> Files:
    stream = io.BytesIO()
    writer = FoxgloveWriter(stream)
    writer.write_calibration(calibration, 0)
    writer.finish()
    return {"calibration.mcap": stream.getvalue()}
