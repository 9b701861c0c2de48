"""Plain JSON with 4x4 matrices, for programs that know no other format. It holds every lens model."""

import json
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from rigcal.files.schema import Schema, validate
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import Files
from rigcal.formats.exchange.source import ImportedFile, find, name_from, numbers
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.motion import MotionKind
from rigcal.models.optics.description import camera_from_description, describe_camera

_Row = Annotated[list[float], Field(min_length=4, max_length=4)]


class Frame(Schema):
    model_config = ConfigDict(defer_build=True)

    parent: str
    parent_from_frame: list[_Row] = Field(min_length=4, max_length=4, description="Rows. p_parent = M p_frame.")


class LensEntry(Schema):
    """A camera's frame is optical: x right, y down, z forward. Pixel centres lie on integers."""

    model_config = ConfigDict(defer_build=True)

    model: str
    lens: str | None = Field(None, description="The model behind the glass, where the model is windshield.")
    image_size: tuple[int, int] = Field(description="Width and height.")
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: list[float] = Field(description="In OpenCV's order, for the models that OpenCV has.")
    glass: dict[str, Any] | None = None


class RigEntry(Schema):
    """A rig's frames and sensors, in metres, radians and seconds."""

    model_config = ConfigDict(defer_build=True)

    format: Literal["rigcal-matrices-1"]
    root: str
    frames: dict[str, Frame] = Field(description="Every frame but the root.")
    cameras: dict[str, LensEntry]
    lidars: dict[str, Lidar]
    time_offsets: dict[str, float] = Field(description="To be added to each sensor's stamps.")
    readout_times: dict[str, float] | None = Field(None, description="A rolling shutter's, from top row to bottom.")
    motion_frames: dict[str, MotionKind] | None = Field(None, description="A GNSS antenna's rotation means nothing.")


def read(source: ImportedFile) -> Fragment | None:
    if not str(find(source.content, "format")).startswith("rigcal-matrices"):
        return None
    rig = validate(RigEntry, source.content, source.path)
    links = [
        Link(name_from(frame.parent), name_from(name), Transform(numbers(frame.parent_from_frame, name).reshape(4, 4)))
        for name, frame in rig.frames.items()
    ]
    cameras = {
        name: camera_from_description(lens.model_dump(exclude_none=True), f"cameras.{name}")
        for name, lens in rig.cameras.items()
    }
    return Fragment(
        links,
        cameras,
        rig.lidars,
        rig.time_offsets,
        readout_times=rig.readout_times or {},
        motion_frames=rig.motion_frames or {},
    )


def write(calibration: Calibration) -> Files:
    rig = RigEntry(
        format="rigcal-matrices-1",
        root=calibration.tree.root,
        frames={
            child: Frame(parent=joint.parent, parent_from_frame=joint.parent_from_child.matrix.tolist())
            for child, joint in calibration.tree.joints.items()
        },
        cameras={name: LensEntry(**describe_camera(camera)) for name, camera in calibration.cameras.items()},
        lidars=dict(calibration.lidars),
        time_offsets=dict(calibration.time_offsets),
        readout_times=dict(calibration.readout_times) or None,
        motion_frames=dict(calibration.motion_frames) or None,
    )
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | RigEntry.model_json_schema()
    documents = {"calibration.json": rig.model_dump(exclude_none=True), "calibration.schema.json": schema}
    return {name: json.dumps(document, indent=1) + "\n" for name, document in documents.items()}
