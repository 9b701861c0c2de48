"""The layout of calibration.yaml."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from rigcal.config.values import PoseSpec
from rigcal.errors import InputError
from rigcal.files.schema import Schema, validate
from rigcal.files.yaml_files import read_yaml
from rigcal.models.motion import MotionKind

FORMAT = 1
HEADER = f"""\
format: {FORMAT}
# A rigcal calibration. Metres and seconds, unless a key names another unit.
# Each frame holds parent_from_frame: p_parent = R p_frame + translation, with R = Rz(yaw) Ry(pitch) Rx(roll).
# A camera's frame is optical: x right, y down, z forward. Pixel centres lie on integers.
# A LiDAR's offsets are what it reads too much. A time offset is added to that sensor's stamps.
# Each sigma is one standard deviation along the parent's axes, read from the covariance. That has six rows a
# frame: its rotation in radians, then its translation. Its parameters are the lenses, clocks and nuisances. Each of
# their numbers has a row of correlations: with the frames' rows, and then with the numbers before it.
"""


class FrameEntry(PoseSpec):
    parent: str
    sigma_translation: tuple[float, float, float] | None = None
    sigma_rotation_deg: tuple[float, float, float] | None = None


class BeamEntry(Schema):
    elevation_deg: float
    elevation_offset_deg: float = 0
    azimuth_offset_deg: float = 0
    range_offset: float = 0
    # Of the three offsets, each in its own unit.
    sigmas: tuple[float, float, float] | None = None


class LidarEntry(Schema):
    range_offset: float = 0
    beams: tuple[BeamEntry, ...] = ()
    origin: tuple[float, float, float] = (0, 0, 0)


class FindingEntry(Schema):
    severity: Literal["note", "warning", "failure"]
    code: str
    message: str
    advice: str = ""


class VerdictEntry(Schema):
    level: str
    findings: tuple[FindingEntry, ...] = ()


class ParameterEntry(Schema):
    kind: str
    sensor: str
    sigmas: list[PositiveFloat]


class CovarianceEntry(Schema):
    frames: list[str]
    matrix: list[list[float]]
    parameters: list[ParameterEntry] = Field(default_factory=list)
    correlations: list[list[float]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _correlations_cover_the_parameters(self) -> Self:
        count = sum(len(parameter.sigmas) for parameter in self.parameters)
        is_distinct = len({(parameter.kind, parameter.sensor) for parameter in self.parameters}) == len(self.parameters)
        lengths = [6 * len(self.frames) + row for row in range(count)]
        if not is_distinct or list(map(len, self.correlations)) != lengths:
            raise ValueError("'correlations' does not cover 'parameters'. After editing them, delete both.")
        return self


class Document(Schema):
    format: Literal[1]
    verdict: VerdictEntry | None = None
    root: str
    frames: dict[str, FrameEntry] = Field(default_factory=dict)
    lidars: dict[str, LidarEntry] = Field(default_factory=dict)
    cameras: dict[str, dict[str, Any]] = Field(default_factory=dict)
    time_offsets: dict[str, float] = Field(default_factory=dict)
    readout_times: dict[str, float] = Field(default_factory=dict)
    motion_frames: dict[str, MotionKind] = Field(default_factory=dict)
    made_from: dict[str, Any] = Field(default_factory=dict)
    covariance: CovarianceEntry | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        for sensor in [*self.cameras, *self.lidars, *self.motion_frames]:
            if sensor != self.root and sensor not in self.frames:
                raise ValueError(f"the sensor '{sensor}' has no frame. Add it under 'frames'.")
        if self.covariance and (
            sorted(self.covariance.frames) != sorted(self.frames)
            or any(len(row) != 6 * len(self.frames) for row in self.covariance.matrix)
        ):
            raise ValueError("the covariance does not cover these frames. After editing frames, delete 'covariance'.")
        return self


def read_document(path: Path) -> Document:
    content = read_yaml(path)
    version = content.get("format") if isinstance(content, dict) else None
    if version is None:
        raise InputError(f"{path}: not a rigcal calibration, as it has no 'format'. `rigcal import` converts others.")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path}: format {version} was written by a newer rigcal. Upgrade rigcal to open it.")
    return validate(Document, content, path)
