"""rig.yaml as a whole."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from rigcal.config.mappings import as_document
from rigcal.config.sensors import CameraSpec, LidarSpec, MotionSpec, NavigationSpec, SensorSpec
from rigcal.config.targets import Targets
from rigcal.config.units import Degrees, Metres
from rigcal.config.values import PoseSpec
from rigcal.errors import InputError, suggest
from rigcal.files.atomic import StrPath
from rigcal.files.schema import Schema, validate
from rigcal.files.text import read_bytes
from rigcal.files.yaml_files import read_yaml

# The path of a rig.yaml, or a mapping with its keys.
RigInput = StrPath | Mapping[str, Any]

BASE_LINK = "base_link"
_UNNAMED = "the rig"
_NAMES_AND_PATHS = ("root", "parent", "lidar", "frame", "data", "timestamps", "mask", "intrinsics")


class FixedFrameSpec(PoseSpec):
    """A frame that the user measured, such as an IMU or an antenna: parent from this frame."""

    parent: str


class BaseLinkSpec(Schema):
    """Where one LiDAR stands on the vehicle. The ground gives its height, roll and pitch, and a drive its x and yaw."""

    lidar: str | None = None
    x: Metres = 0
    y: Metres = 0
    yaw_deg: Degrees = 0
    height_above_ground: Metres = 0


class Rig(Schema):
    format: Literal[1] = 1
    root: str | None = None
    target: Targets = ()
    sensors: Annotated[dict[Annotated[str, Field(min_length=1)], SensorSpec], Field(min_length=1)]
    base_link: BaseLinkSpec | None = None
    frames: dict[str, FixedFrameSpec] = Field(default_factory=dict)
    _path: Path = PrivateAttr(Path(_UNNAMED))
    _sha256: str | None = PrivateAttr(None)

    @property
    def path(self) -> Path:
        """For messages and titles. A rig that was given as a mapping has no file, and is called "the rig"."""
        return self._path

    @property
    def provenance(self) -> dict[str, str]:
        """What a calibration records of the rig that it was made from."""
        return {"rig": self._path.name} | ({"rig_sha256": self._sha256} if self._sha256 else {})

    def data_label(self, sensor: str) -> str:
        """A sensor's ``data`` as a calibration records it: from the rig's folder, where it lies within that."""
        data, folder = self.sensors[sensor].data, self._path.parent
        return (data.relative_to(folder) if data.is_relative_to(folder) else data).as_posix()

    @property
    def cameras(self) -> dict[str, CameraSpec]:
        return {name: spec for name, spec in self.sensors.items() if isinstance(spec, CameraSpec)}

    @property
    def lidars(self) -> dict[str, LidarSpec]:
        return {name: spec for name, spec in self.sensors.items() if isinstance(spec, LidarSpec)}

    @property
    def navigation(self) -> NavigationSpec | None:
        return next((spec for spec in self.sensors.values() if isinstance(spec, NavigationSpec)), None)

    @property
    def motion_sensors(self) -> dict[str, MotionSpec]:
        return {name: spec for name, spec in self.sensors.items() if isinstance(spec, MotionSpec)}

    @property
    def root_frame(self) -> str:
        if self.root or self.base_link:
            return self.root or BASE_LINK
        return next(iter([*self.lidars, *self.cameras, *(s.frame or name for name, s in self.motion_sensors.items())]))

    @property
    def unknown_frames(self) -> dict[str, str]:
        """By motion sensor, the frames that nothing else places, and that are therefore calibrated from a drive."""
        known, unknown = set(self._own_frames), {}
        if not self.lidars and not self.cameras:
            known.add(self.anchor)
        for name in self.motion_sensors:
            if (frame := self.frame_of(name)) not in known:
                unknown[name] = frame
                known.add(frame)
        return unknown

    @property
    def anchor(self) -> str:
        """The frame that a tree grows from: the first LiDAR or camera, or else one whose poses were recorded."""
        posed = [self.frame_of(name) for name, spec in self.sensors.items() if isinstance(spec, NavigationSpec)]
        return next(iter([*self.lidars, *self.cameras, *sorted(posed, key=lambda frame: frame != self.root_frame)]))

    def frame_of(self, sensor: str) -> str:
        spec = self.motion_sensors[sensor]
        return spec.frame or (self.root_frame if isinstance(spec, NavigationSpec) else sensor)

    @property
    def _own_frames(self) -> list[str]:
        return [*self.lidars, *self.cameras, *self.frames, *([BASE_LINK] if self.base_link else [])]

    @model_validator(mode="after")
    def _names_fit(self) -> Self:
        if not self.lidars and not self.cameras and not (self.navigation and self.unknown_frames):
            raise ValueError(
                "there is no camera and no LiDAR. Add one under 'sensors'; or give a trajectory and a second motion "
                "sensor, each with its own `frame`."
            )
        frames = self._own_frames
        for name in frames:
            if frames.count(name) > 1:
                raise ValueError(f"there are two frames named '{name}'. Rename one.")
        frames += [
            spec.frame or name for name, spec in self.motion_sensors.items() if spec.frame or spec.type != "navigation"
        ] + ([] if self.lidars or self.cameras else [self.anchor])
        named = {"root": self.root} | {f"frames.{name}.parent": frame.parent for name, frame in self.frames.items()}
        for key, frame in named.items():
            if frame is not None and frame not in frames:
                raise ValueError(f"{key}: there is no frame '{frame}'. {suggest(frame, frames)}")
        if self.base_link and not self.lidars:
            raise ValueError(
                "base_link is found from the ground in a LiDAR's scans. Declare it under 'frames' instead."
            )
        if self.base_link and self.base_link.lidar not in (None, *self.lidars):
            raise ValueError(f"base_link.lidar: no such LiDAR. {suggest(str(self.base_link.lidar), self.lidars)}")
        return self


def read_document(given: RigInput) -> Any:
    """A rig's keys and values, not yet checked."""
    if isinstance(given, Mapping):
        return as_document(given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A rig is the path of a rig.yaml or a mapping with its keys, not a {type(given).__name__}.")
    return read_yaml(Path(given), _NAMES_AND_PATHS)


def rig_label(given: RigInput) -> str:
    """What messages call a rig."""
    return _UNNAMED if isinstance(given, Mapping) else os.fspath(given)


def read_rig(given: RigInput, *, absolute: bool = False) -> Rig:
    """With ``absolute``, its paths hold in a process that has another working directory."""
    document = read_document(given)
    if isinstance(given, Mapping):
        return validate(Rig, document, _UNNAMED, {"folder": Path.cwd() if absolute else Path()})
    file = Path(given).absolute() if absolute else Path(given)
    rig = validate(Rig, document, file, {"folder": file.parent})
    rig._path, rig._sha256 = file, hashlib.sha256(read_bytes(file)).hexdigest()
    return rig
