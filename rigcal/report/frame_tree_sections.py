"""The frame tree in a report, with its uncertainty in metres, degrees and pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rigcal.geometry.frame_tree import FrameTree
from rigcal.models.optics.camera import Camera
from rigcal.registration.rig.uncertainty import pixel_sigma
from rigcal.report.answers import RANGES, covariance_in_image
from rigcal.report.page import Section, Table


def frame_tree_figures(
    tree: FrameTree, cameras: Mapping[str, Camera], effective: FrameTree | None = None
) -> dict[str, Any]:
    """``effective`` is the tree with the covariance that the images show, where that differs."""
    frames = {}
    for child, joint in tree.joints.items():
        pose, covariance = joint.parent_from_child, tree.covariance(joint.parent, child)
        sigmas = None if covariance is None or not covariance.any() else np.sqrt(np.abs(np.diag(covariance)))
        frames[child] = {
            "parent": joint.parent,
            "translation": pose.translation,
            "rpy_deg": np.degrees(pose.rpy),
            "sigma_translation_mm": None if sigmas is None else 1e3 * sigmas[3:],
            "sigma_rotation_deg": None if sigmas is None else np.degrees(sigmas[:3]),
        }
    in_pixels = [
        {"camera": name, "frame": other}
        | {f"sigma_px_at_{at}_m": pixel_sigma(camera, tree.transform(name, other), covariance, at) for at in RANGES}
        for name, camera in cameras.items()
        for other in tree.frames
        if (covariance := covariance_in_image(tree, effective, name, other)) is not None and covariance.any()
    ]
    return {"root": tree.root, "frames": frames, "projection": in_pixels}


def frame_tree_section(figures: Mapping[str, Any]) -> Section:
    rows = [
        [
            child,
            entry["parent"],
            ", ".join(f"{value:.4f}" for value in entry["translation"]),
            ", ".join(f"{value:.3f}" for value in entry["rpy_deg"]),
            entry["sigma_translation_mm"],
            entry["sigma_rotation_deg"],
        ]
        for child, entry in figures["frames"].items()
    ]
    headings = ["frame", "parent", "x, y, z (m)", "roll, pitch, yaw (deg)", "sigma (mm)", "sigma about x, y, z (deg)"]
    blocks = [Table(headings, rows, "Each frame's pose in its parent.")]
    if figures["projection"]:
        headings = ["camera", "points from", *(f"at {at} m (px)" for at in RANGES)]
        caption = "How far a projected point may land from its true pixel: one sigma, RMS over the image."
        blocks.append(Table(headings, [list(entry.values()) for entry in figures["projection"]], caption))
    return Section("Frame tree", blocks)
