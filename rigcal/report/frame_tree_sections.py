"""The frame tree in a report: as a table, as a diagram, and from above and from the side."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.camera import Camera
from rigcal.registration.rig.uncertainty import pixel_sigma
from rigcal.report.page import Picture, Section, Table
from rigcal.report.pictures import plot_picture, plotting

_RANGES = (10, 50)
_AXIS_COLOURS = ("#d62728", "#2ca02c", "#1f77b4")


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
        | {f"sigma_px_at_{at}_m": pixel_sigma(camera, tree.transform(name, other), covariance, at) for at in _RANGES}
        for name, camera in cameras.items()
        for other in tree.frames
        if (covariance := _covariance(tree, effective, name, other)) is not None and covariance.any()
    ]
    return {"root": tree.root, "frames": frames, "projection": in_pixels}


def _covariance(tree: FrameTree, effective: FrameTree | None, camera: str, other: str) -> Floats | None:
    return (effective if effective and {camera, other} <= set(effective.frames) else tree).covariance(camera, other)


def frame_tree_section(tree: FrameTree, cameras: Mapping[str, Camera], figures: Mapping[str, Any]) -> Section:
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
    blocks: list[Table | Picture] = [Table(headings, rows, "Each frame's pose in its parent."), _picture(tree, cameras)]
    if figures["projection"]:
        headings = ["camera", "points from", *(f"at {at} m (px)" for at in _RANGES)]
        caption = "How far a projected point may land from its true pixel: one sigma, RMS over the image."
        blocks.append(Table(headings, [list(entry.values()) for entry in figures["projection"]], caption))
    return Section("Frame tree", blocks)


def _picture(tree: FrameTree, cameras: Mapping[str, Camera]) -> Picture:
    with plotting(11, max(3.2, 0.3 * len(tree.frames))) as figure:
        diagram, above, side = figure.subplots(1, 3, width_ratios=(0.8, 1, 1))
        _draw_diagram(diagram, tree)
        # An optical root is drawn in body axes, so that up is up.
        upright = BODY_FROM_OPTICAL if tree.root in cameras else Transform()
        poses = {frame: upright @ tree.transform(tree.root, frame) for frame in tree.frames}
        _draw_poses(above, poses, 1, "from above", "y, left (m)")
        _draw_poses(side, poses, 2, "from the side", "z, up (m)")
        return plot_picture(figure, f"The tree, and the frames around {tree.root}. Their axes: x red, y green, z blue.")


def _draw_diagram(axes: Any, tree: FrameTree) -> None:
    rows = count()

    def draw(frame: str, depth: int) -> int:
        row = next(rows)
        box = {"boxstyle": "round", "facecolor": "#eef3f8", "edgecolor": "#7c8b9a"}
        axes.text(depth - 0.25, row, frame, va="center", bbox=box)
        for child in tree.children(frame):
            below = draw(child, depth + 1)
            axes.plot([depth, depth, depth + 0.8], [row, below, below], color="#7c8b9a")
        return row

    draw(tree.root, 0)
    axes.set(xlim=(-0.5, max(axes.get_xlim()[1] + 2, 5)), ylim=(max(len(tree.frames), 6), -1))
    axes.axis("off")


def _draw_poses(axes: Any, poses: Mapping[str, Transform], upwards: int, title: str, label: str) -> None:
    origins = np.array([pose.translation for pose in poses.values()])
    length = max(0.1 * np.ptp(origins, axis=0).max(), 0.02)
    labels: dict[tuple[int, ...], list[str]] = {}
    for frame, pose in poses.items():
        origin = pose.translation[[0, upwards]]
        for axis, colour in zip(pose.rotation.T, _AXIS_COLOURS, strict=True):
            axes.plot(*np.array([origin, origin + length * axis[[0, upwards]]]).T, color=colour)
        labels.setdefault(tuple(np.rint(origin / length).astype(int)), []).append(frame)
    for frames in labels.values():
        place = poses[frames[0]].translation[[0, upwards]]
        axes.annotate("\n".join(frames), place, (4, -4), textcoords="offset points", va="top", fontsize=8)
    axes.set(title=title, xlabel="x, forward (m)", ylabel=label)
    axes.margins(0.2)
    axes.set_aspect("equal", "datalim")
