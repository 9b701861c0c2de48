"""Cuts of real drives as users bring them: short or long, timed or only numbered, with one fault planted or none."""

from dataclasses import dataclass, replace

import numpy as np
import yaml

import rigcal
from benchmarks.drive_cases import knocked, published
from rigcal.config.rig import read_rig
from rigcal.geometry.transform import local_coordinates
from rigcal.recording.recording import open_recording

# A result is wrong if it is further off than this, in degrees or metres, and than its covariance allows.
MATTERS = (0.4, 0.1)
PUBLISHED_SIGMAS = np.repeat([np.radians(0.12), 0.03], 3)
MAX_CHI_SQUARE = 22.5
ACCUSATIONS = {"moved", "intrinsics", "moved_during_recording", "mirrored"}


@dataclass(frozen=True)
class Cut:
    name: str
    camera: str
    frames: range
    timed: bool = True

    def rig(self, data, /, **camera_keys):
        """With the published lens, unless ``camera_keys`` say otherwise. A key that is None is left out."""
        recording = open_recording(read_rig(data / self.name / "rig.yaml"))
        lidar = next(iter(recording.rig.lidars))
        lens = yaml.safe_load((data / self.name / "published.yaml").read_text())["cameras"][self.camera]
        images = [recording.image(self.camera, index) for index in self.frames]
        camera = {"type": "camera", "data": images, "intrinsics": lens} | camera_keys
        sensors = {
            lidar: {"type": "lidar", "data": [recording.scan(lidar, index) for index in self.frames]},
            self.camera: {key: value for key, value in camera.items() if value is not None},
        }
        if self.timed and recording.times[lidar] is not None:
            for name, sensor in sensors.items():
                sensor["timestamps"] = recording.times[name][self.frames]
        return {"sensors": sensors}

    def truth(self, data):
        """The published calibration, of this camera alone."""
        whole = published(data, self.name)
        joint = rigcal.Joint(whole.tree.root, whole.transform(whole.tree.root, self.camera))
        tree = rigcal.FrameTree(whole.tree.root, {self.camera: joint})
        return rigcal.Calibration(tree, {self.camera: whole.camera(self.camera)})


def with_fault(truth, fault, rng):
    if fault == "focal":
        ((name, lens),) = truth.cameras.items()
        parameters = lens.parameters.copy()
        parameters[:2] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.04)
        return replace(truth, cameras={name: lens.with_parameters(parameters)})
    sizes = {"none": {}, "turn": {"degrees": rng.uniform(1, 2.5)}, "shift": {"metres": rng.uniform(0.5, 1)}}
    return knocked(truth, rng, **sizes[fault])


def trial(data, cut, command, fault, rng):
    """'right', 'refused', 'false alarm' or 'wrong'."""
    truth = cut.truth(data)
    start = with_fault(truth, fault, rng)
    verdict, found = run(data, cut, command, start)
    codes = {finding.code for finding in verdict.findings if finding.severity != "note"}
    if fault == "none" and codes & ACCUSATIONS:
        return "false alarm"
    if not verdict.trusted:
        is_named = "intrinsics" in codes if fault == "focal" else command == "check" and "moved" in codes
        return "right" if is_named else "refused"
    is_missed = fault == "focal" or (fault != "none" and command == "check")
    return "wrong" if is_missed or (found and is_wrong(found, truth, cut.camera)) else "right"


def run(data, cut, command, start):
    """The verdict, and the calibration if the command makes one."""
    if command == "check":
        return rigcal.check(cut.rig(data), start), None
    if command == "refine":
        refined = rigcal.refine(cut.rig(data), start)
        return refined.verdict, refined.calibration
    lens = start.camera(cut.camera)
    intrinsics = {name: getattr(lens, name) for name in ("model", "fx", "fy", "cx", "cy")}
    try:
        found = rigcal.calibrate(
            cut.rig(data, intrinsics=intrinsics | {"distortion": lens.distortion.tolist()}), force=True
        )
    except rigcal.UntrustworthyError:
        return rigcal.Verdict((rigcal.Finding("failure", "unlinked", "Nothing was placed."),)), None
    return found.verdict, found


def is_wrong(found, truth, camera):
    root = truth.tree.root
    step = local_coordinates(truth.transform(root, camera), found.transform(root, camera))
    stated = found.covariance(root, camera)
    chi_square = step @ np.linalg.solve((0 if stated is None else stated) + np.diag(PUBLISHED_SIGMAS**2), step)
    matters = np.degrees(np.linalg.norm(step[:3])) > MATTERS[0] or np.linalg.norm(step[3:]) > MATTERS[1]
    return bool(matters and chi_square > MAX_CHI_SQUARE)
