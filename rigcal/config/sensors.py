"""The sensors of rig.yaml."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Discriminator,
    PositiveFloat,
    PositiveInt,
    PrivateAttr,
    Tag,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    model_validator,
)

from rigcal.config.units import AsPair
from rigcal.config.values import AnyCase, InMemoryValue, PathOrValue, PoseSpec, RigPath, by_type
from rigcal.files.in_memory import InMemory
from rigcal.files.schema import Schema

ImageSize = Annotated[tuple[PositiveInt, PositiveInt], AsPair]


class IntrinsicsSpec(Schema):
    model: Annotated[str, AnyCase] = "standard"
    fx: PositiveFloat
    fy: PositiveFloat
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    image_size: ImageSize | None = None


def _intrinsics_tag(given: Any) -> str:
    if isinstance(given, InMemory):
        return "<memory>"
    return "<values>" if isinstance(given, dict | IntrinsicsSpec) else "<file>"


Intrinsics = Annotated[
    Annotated[IntrinsicsSpec, Tag("<values>")] | Annotated[RigPath, Tag("<file>")] | InMemoryValue,
    Discriminator(_intrinsics_tag),
]


class SourceSpec(Schema):
    """Where a sensor's recording is. ``source`` names a plugin; ``options`` are that plugin's own settings."""

    data: RigPath
    topic: str | None = None
    timestamps: PathOrValue | None = None
    source: str | None = None
    options: dict[str, Any] = {}  # noqa: RUF012
    _url: str | None = PrivateAttr(None)
    _folder: Path = PrivateAttr(Path())
    _in_memory: InMemory | None = PrivateAttr(None)

    @property
    def folder(self) -> Path:
        """Where rig.yaml is, and so where a path among the options starts."""
        return self._folder

    @property
    def url(self) -> str | None:
        """``data`` as it was written, when that is an address such as ``udp://:2368`` and not a path."""
        return self._url

    @property
    def sequence(self) -> tuple[Any, ...] | None:
        """The samples, where a Python caller gave them. Then ``data`` is no file, and only names them in messages."""
        return self._in_memory.value if self._in_memory else None

    @model_validator(mode="wrap")
    @classmethod
    def _keep_origin(cls, given: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        keys = given if isinstance(given, dict) else {}
        key, data = next((item for item in keys.items() if str(item[0]).strip().lower() == "data"), ("data", None))
        if isinstance(data, InMemory):
            spec = validate(keys | {key: str(data)}).model_copy(update={"data": Path(str(data))})
            if spec.topic or spec.source:
                raise ValueError("'topic' and 'source' choose what to read from a file. With a sequence, remove them.")
            spec._in_memory = data
        else:
            spec = validate(given)
        spec._folder = (info.context or {}).get("folder", spec._folder)
        if isinstance(data, str) and re.match(r"[a-zA-Z][\w+.-]+://", data):
            spec._url = data
        return spec


class CameraSpec(SourceSpec):
    type: Annotated[Literal["camera"], AnyCase] = "camera"
    intrinsics: Intrinsics | None = None
    refine_intrinsics: bool = False
    model: Annotated[str, AnyCase] = "auto"
    image_size: ImageSize | None = None
    mask: PathOrValue | None = None
    guess: PoseSpec | None = None


def _as_pose(given: Any) -> Any:
    return {"translation": given} if isinstance(given, list | tuple) else given


class LidarSpec(SourceSpec):
    type: Annotated[Literal["lidar"], AnyCase] = "lidar"
    guess: PoseSpec | None = None
    calibrate_beams: bool = False
    # The sensor's pose in the frame of its points, for scans that were moved. Three numbers are a translation.
    origin: Annotated[PoseSpec | None, BeforeValidator(_as_pose)] = None


class NavigationSpec(SourceSpec):
    """Poses of one frame in the world, or its positions alone. ``frame`` defaults to the root."""

    type: Annotated[Literal["navigation"], AnyCase] = "navigation"
    frame: str | None = None
    guess: PoseSpec | None = None


class ImuSpec(SourceSpec):
    """Rates and accelerations. ``frame`` defaults to the sensor's name."""

    type: Annotated[Literal["imu"], AnyCase] = "imu"
    frame: str | None = None
    guess: PoseSpec | None = None


class GnssSpec(SourceSpec):
    """An antenna's positions. ``frame`` defaults to the sensor's name."""

    type: Annotated[Literal["gnss"], AnyCase] = "gnss"
    frame: str | None = None
    guess: PoseSpec | None = None


MotionSpec = NavigationSpec | ImuSpec | GnssSpec
SensorSpec = Annotated[
    Annotated[CameraSpec, Tag("<camera>")]
    | Annotated[LidarSpec, Tag("<lidar>")]
    | Annotated[NavigationSpec, Tag("<navigation>")]
    | Annotated[ImuSpec, Tag("<imu>")]
    | Annotated[GnssSpec, Tag("<gnss>")],
    by_type("camera", "lidar", "navigation", "imu", "gnss"),
]
