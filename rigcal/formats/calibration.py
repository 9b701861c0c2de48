"""A rig's calibration: the frame tree and the sensor models, and how they map to calibration.yaml."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError, suggest
from rigcal.files.atomic import StrPath, write_text
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration_schema import HEADER, BeamEntry, CovarianceEntry, LidarEntry, read_document
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Beam, Lidar
from rigcal.models.motion import MotionKind
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.description import camera_from_description, describe_camera
from rigcal.registration.estimate import Estimate
from rigcal.verdict import Finding, Verdict

# A lens's coefficients all but cancel each other, and what is left of them lies in the last of these digits.
_CORRELATION_DIGITS = 10
_CORRELATION_ROUNDING = 1e-4
_ESTIMATED = ("tree", "cameras", "lidars", "time_offsets", "readout_times", "motion_frames")


@dataclass(frozen=True, eq=False)
class Calibration:
    """``time_offsets`` holds, for a sensor, the seconds to add to its stamps to get the true instant.

    ``readout_times`` holds, for a camera with a rolling shutter, the seconds from its top row to its bottom one. The
    true instant is then that of the middle row.

    ``motion_frames`` says which frames are those of an IMU, an INS or a GNSS antenna. Such a frame's time offset stands
    under its own name, and under that of its sensor.
    """

    tree: FrameTree
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    lidars: Mapping[str, Lidar] = field(default_factory=dict)
    time_offsets: Mapping[str, float] = field(default_factory=dict)
    verdict: Verdict | None = None
    made_from: Mapping[str, Any] = field(default_factory=dict)
    readout_times: Mapping[str, float] = field(default_factory=dict)
    motion_frames: Mapping[str, MotionKind] = field(default_factory=dict)

    def transform(self, a: str, b: str) -> Transform:
        """a_from_b: it takes points in frame b to frame a."""
        return self.tree.transform(a, b)

    def covariance(self, a: str, b: str) -> Floats | None:
        """The 6x6 covariance of a_from_b: rotation in radians, then translation in metres, along a's axes."""
        return self.tree.covariance(a, b)

    def camera(self, name: str) -> Camera:
        if name not in self.cameras:
            cure = suggest(name, self.cameras) if self.cameras else "It holds no cameras."
            raise InputError(f"The calibration has no camera '{name}'. {cure}")
        return self.cameras[name]

    def lidar(self, name: str) -> Lidar:
        """A frame that came with no LiDAR model, as imported ones do, gets one that corrects nothing."""
        if name not in self.tree.frames or name in self.cameras:
            others = [frame for frame in self.tree.frames if frame not in self.cameras]
            raise InputError(f"The calibration has no LiDAR '{name}'. {suggest(name, self.lidars or others)}")
        return self.lidars.get(name, Lidar())

    def save(self, path: StrPath) -> None:
        tree = self.tree
        document = {
            "verdict": self.verdict
            and {"level": self.verdict.level, "findings": [asdict(finding) for finding in self.verdict.worst_first]},
            "root": tree.root,
            "frames": {child: _describe_joint(tree, child) for child in tree.joints},
            "lidars": {name: _describe_lidar(lidar) for name, lidar in self.lidars.items()},
            "cameras": {name: describe_camera(camera) for name, camera in self.cameras.items()},
            "time_offsets": dict(self.time_offsets),
            "readout_times": dict(self.readout_times),
            "motion_frames": dict(self.motion_frames),
            "made_from": dict(self.made_from),
            "covariance": None if tree.joint_covariance is None else _describe_covariance(tree),
        }
        write_text(path, HEADER + dump_yaml({key: value for key, value in document.items() if value}))


def load(path: StrPath) -> Calibration:
    """Open a calibration.yaml."""
    document = read_document(Path(path))
    order = document.covariance.frames if document.covariance else list(document.frames)
    try:
        joints = {child: Joint(document.frames[child].parent, document.frames[child].transform) for child in order}
        tree = _tree_from(document.root, joints, document.covariance if order else None)
        cameras = {name: camera_from_description(entry, f"cameras.{name}") for name, entry in document.cameras.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Calibration(
        tree,
        cameras,
        {name: _lidar_from(entry) for name, entry in document.lidars.items()},
        document.time_offsets,
        Verdict(tuple(Finding(**entry.model_dump()) for entry in document.verdict.findings))
        if document.verdict
        else None,
        document.made_from,
        document.readout_times,
        document.motion_frames,
    )


def as_calibration(given: Calibration | StrPath) -> Calibration:
    return given if isinstance(given, Calibration) else load(given)


def as_estimate(calibration: Calibration) -> Estimate:
    """As the problem takes it for its prior."""
    return Estimate(**{name: getattr(calibration, name) for name in _ESTIMATED})


def with_estimate(calibration: Calibration, estimate: Estimate) -> Calibration:
    return replace(calibration, **{name: getattr(estimate, name) for name in _ESTIMATED})


def _describe_joint(tree: FrameTree, child: str) -> dict[str, Any]:
    joint = tree.joints[child]
    entry = {
        "parent": joint.parent,
        "translation": joint.parent_from_child.translation.round(12) + 0.0,
        "rpy_deg": np.degrees(joint.parent_from_child.rpy).round(11) + 0.0,
    }
    covariance = tree.covariance(joint.parent, child)
    if covariance is not None and covariance.any():
        sigma = np.sqrt(np.abs(np.diag(covariance)))
        entry |= {"sigma_translation": sigma[3:].round(5), "sigma_rotation_deg": np.degrees(sigma[:3]).round(4)}
    return entry


def _describe_covariance(tree: FrameTree) -> dict[str, Any]:
    entry: dict[str, Any] = {"frames": list(tree.joints), "matrix": tree.joint_covariance}
    if sensors := tree.sensor_covariance:
        covariance, first = tree.whole_covariance()[1], 6 * len(tree.joints)
        sigmas = np.sqrt(np.abs(np.diag(covariance)))
        correlations = covariance / np.maximum(np.outer(sigmas, sigmas), np.finfo(float).tiny)
        entry["parameters"] = [
            {"kind": kind, "sensor": sensor, "sigmas": sigmas[first + sensors.columns([(kind, sensor)])]}
            for kind, sensor in sensors.sizes
        ]
        rounded = correlations.round(_CORRELATION_DIGITS) + 0.0
        entry["correlations"] = [rounded[row, :row] for row in range(first, len(covariance))]
    return entry


def _tree_from(root: str, joints: Mapping[str, Joint], entry: CovarianceEntry | None) -> FrameTree:
    tree = FrameTree(root, joints, None if entry is None else np.array(entry.matrix))
    if entry is None or tree.joint_covariance is None or not entry.parameters:
        return tree
    first = len(tree.joint_covariance)
    of_joints = np.sqrt(np.abs(np.diag(tree.joint_covariance)))
    sigmas = np.concatenate([of_joints, *(parameter.sigmas for parameter in entry.parameters)])
    below = np.zeros((len(sigmas), len(sigmas)))
    for row, correlations in enumerate(entry.correlations, first):
        below[row, :row] = correlations
    covariance = (below + below.T + np.eye(len(sigmas))) * np.outer(sigmas, sigmas)
    covariance[:first, :first] = tree.joint_covariance
    scales = np.where(sigmas > 0, sigmas, 1)
    if np.linalg.eigvalsh(covariance / np.outer(scales, scales))[0] < -_CORRELATION_ROUNDING:
        raise InputError("no covariance has these 'correlations'. Restore them, or delete them and 'parameters'.")
    sizes = {(parameter.kind, parameter.sensor): len(parameter.sigmas) for parameter in entry.parameters}
    return FrameTree.with_whole_covariance(root, joints, sizes, covariance)


def _describe_lidar(lidar: Lidar) -> dict[str, Any]:
    beams = [
        BeamEntry(
            elevation_deg=np.degrees(beam.elevation),
            elevation_offset_deg=np.degrees(beam.elevation_offset),
            azimuth_offset_deg=np.degrees(beam.azimuth_offset),
            range_offset=beam.range_offset,
            sigmas=sigmas and (np.degrees(sigmas[0]), np.degrees(sigmas[1]), sigmas[2]),
        ).model_dump(mode="json", exclude_none=True)
        for beam, sigmas in zip_longest(lidar.beams, lidar.beam_sigmas[: len(lidar.beams)])
    ]
    origin = {"origin": list(lidar.origin)} if any(lidar.origin) else {}
    return {"range_offset": lidar.range_offset} | origin | ({"beams": beams} if beams else {})


def _lidar_from(entry: LidarEntry) -> Lidar:
    beams = (
        Beam(
            np.radians(beam.elevation_deg),
            np.radians(beam.elevation_offset_deg),
            np.radians(beam.azimuth_offset_deg),
            beam.range_offset,
        )
        for beam in entry.beams
    )
    stated = [beam.sigmas for beam in entry.beams if beam.sigmas]
    sigmas = tuple((np.radians(elevation), np.radians(azimuth), metres) for elevation, azimuth, metres in stated)
    return Lidar(entry.range_offset, tuple(beams), entry.origin, sigmas if len(sigmas) == len(entry.beams) else ())
