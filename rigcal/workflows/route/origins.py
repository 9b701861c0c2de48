"""Scans that were moved to a vehicle's frame: solved about their sensor, and given back in the frame that they have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rigcal.config.rig import Rig
from rigcal.config.values import PoseSpec
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.recording.recording import open_recording
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.origin import MIN_MOVE, find_origin, moved_scans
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
    moved = {
        name: rig.lidars[name].model_copy(update={"origin": PoseSpec(translation=at)}) for name, at in origins.items()
    }
    return rig.model_copy(update={"sensors": {**rig.sensors, **moved}})


def at_origins(tree: FrameTree, origins: Origins, sign: int = 1) -> FrameTree:
    """With those frames at their sensors; or, with a negative ``sign``, back from there."""
    for name in origins.keys() & set(tree.frames):
        tree = tree.with_frame_redefined(name, Transform.from_rpy((0, 0, 0), [sign * at for at in origins[name]]))
    return tree


def in_frames_of_points(estimate: Estimate, origins: Origins) -> Estimate:
    lidars = {name: replace(estimate.lidar(name), origin=origin) for name, origin in origins.items()}
    findings = [*(moved_scans(name, origin) for name, origin in origins.items()), *estimate.findings]
    tree = estimate.tree and at_origins(estimate.tree, origins, -1)
    return replace(estimate, tree=tree, lidars={**estimate.lidars, **lidars}, findings=findings)
