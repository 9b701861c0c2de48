"""Scans that were moved to a vehicle's frame: solved about their sensor, and given back in the frame that they have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import starmap

import numpy as np

from rigcal.config.rig import Rig
from rigcal.config.values import PoseSpec
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.recording.recording import open_recording
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.origin import MIN_MOVE, find_origin, moved_scans
from rigcal.registration.problem.evidence import Evidence
from rigcal.sensors.bags.sensor_frames import lidar_in_vehicle_frame

Origins = Mapping[str, tuple[float, float, float]]


def find_origins(rig: Rig) -> Origins:
    """Of the LiDARs whose first scan is not about its origin: by its rays, or where they cannot tell, by /tf_static."""
    origins = {}
    for name in (name for name, spec in rig.lidars.items() if spec.origin is None):
        scan = open_recording(rig, only=[name]).first_scan(name)
        origin = find_origin(scan.points) if scan else None
        if origin is None and (stated := lidar_in_vehicle_frame(rig.lidars[name])):
            origin = stated.translation if np.linalg.norm(stated.translation) >= MIN_MOVE else None
        if origin is not None:
            x, y, z = origin.round(4).tolist()
            origins[name] = x, y, z
    return origins


def stated_origins(rig: Rig, calibration: Calibration) -> Origins:
    return {name: origin for name in rig.lidars if any(origin := calibration.lidar(name).origin)}


def about_origins(rig: Rig, origins: Origins) -> Rig:
    """Those LiDARs' frames are then at their sensors, and the guesses say the same of the new frames."""
    sensors = dict(rig.sensors)
    for name, spec in (rig.lidars | rig.cameras).items() if origins else ():
        changes = {"origin": PoseSpec(translation=origins[name])} if name in origins else {}
        if spec.guess:
            of_root, of_sensor = (origins.get(frame, (0, 0, 0)) for frame in (rig.root_frame, name))
            position = spec.guess.transform.apply(np.array(of_sensor)) - of_root
            changes["guess"] = spec.guess.model_copy(update={"translation": tuple(position.tolist())})
        sensors[name] = spec.model_copy(update=changes)
    return rig.model_copy(update={"sensors": sensors})


def at_origins(tree: FrameTree, origins: Origins, sign: int = 1) -> FrameTree:
    """With those frames at their sensors; or, with a negative ``sign``, back from there."""
    for name in origins.keys() & set(tree.frames):
        tree = tree.with_frame_redefined(name, Transform.from_rpy((0, 0, 0), [sign * at for at in origins[name]]))
    return tree


def about_origin(evidence: Evidence, origins: Origins) -> Evidence:
    """Evidence against the frame of a LiDAR's points, as against its sensor. The steps of its poses mean the same."""
    sensor_from_points = Transform.from_rpy((0, 0, 0), np.negative(origins.get(evidence.reference, (0, 0, 0))))
    return replace(evidence, poses={name: sensor_from_points @ pose for name, pose in evidence.poses.items()})


def in_frames_of_points(estimate: Estimate, origins: Origins) -> Estimate:
    lidars = {name: replace(estimate.lidar(name), origin=origin) for name, origin in origins.items()}
    new = {name: origin for name, origin in origins.items() if estimate.lidar(name).origin != origin}
    findings = [*starmap(moved_scans, new.items()), *estimate.findings]
    tree = estimate.tree and at_origins(estimate.tree, origins, -1)
    return replace(estimate, tree=tree, lidars={**estimate.lidars, **lidars}, findings=findings)
