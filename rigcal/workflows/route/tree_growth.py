"""What needs no board: beams, LiDAR to LiDAR, the ground, declared frames and motion sensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.rig import BASE_LINK, Rig
from rigcal.errors import InputError, warn
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.recording.recording import open_recording
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.beams import fit_beams
from rigcal.registration.lidar.ground import fit_base
from rigcal.registration.lidar.scan_to_scan import register_lidars
from rigcal.registration.problem.sensors import DOUBT
from rigcal.verdict import Verdict

# A rig with no motion to follow should not wait for that code to load.
if TYPE_CHECKING:
    from rigcal.workflows.route.motion import MotionSession, Placement

MAX_SCENES = 12


def calibrate_beams(rig: Rig) -> Estimate:
    estimate = Estimate()
    for name in track([name for name, spec in rig.lidars.items() if spec.calibrate_beams], "Calibrating beams"):
        estimate = estimate.merged(fit_beams(name, [scan for (scan,) in _scenes(rig, [name])]).estimate(name))
    return estimate


def complete_tree(
    rig: Rig,
    estimate: Estimate,
    motion: MotionSession | None,
    groups: Sequence[Estimate] = (),
    *,
    only_motion: bool = False,
    is_needed: bool = True,
) -> tuple[Estimate, list[Placement]]:
    """The estimate, with whatever else can be placed from the frames that it has, hung from the rig's root.

    Each of the ``groups`` joins as soon as one of its frames is placed. With ``only_motion``, no LiDAR is added and the
    tree keeps its shape. ``is_needed`` says whether a motion sensor that cannot be placed is a failure.
    """
    builder = _TreeBuilder(rig, estimate, motion, groups, is_needed)
    return builder.with_motion() if only_motion else builder.complete(), list(builder.placements.values())


class _TreeBuilder:
    def __init__(
        self, rig: Rig, estimate: Estimate, motion: MotionSession | None, groups: Sequence[Estimate], is_needed: bool
    ) -> None:
        self._rig, self._session, self._groups, self._is_needed = rig, motion, list(groups), is_needed
        self._estimate = estimate if estimate.tree else replace(estimate, tree=FrameTree(rig.anchor))
        self.placements: dict[str, Placement] = {}
        self._tried: dict[tuple[str, str], Estimate] = {}
        self._ground_tried = False

    def complete(self) -> Estimate:
        while added := self._group() or self._declared() or self._base() or self._lidar() or self._motion():
            self._estimate = self._estimate.merged(added)
        failures = [
            f for (_, name), tried in self._tried.items() if name not in self._tree.frames for f in tried.findings
        ]
        return replace(self._estimate, tree=self._rooted(), findings=[*self._estimate.findings, *failures])

    def with_motion(self) -> Estimate:
        """A tree that states no uncertainty is given a wide one, so that the new frames can keep theirs."""
        while added := self._declared() or self._base() or self._motion():
            if added.tree and self._tree.joint_covariance is None:
                variances = np.tile(DOUBT["calibration"].pose ** 2, len(self._tree.joints))
                self._estimate = replace(self._estimate, tree=replace(self._tree, joint_covariance=np.diag(variances)))
            self._estimate = self._estimate.merged(added)
        return self._estimate

    @property
    def _tree(self) -> FrameTree:
        assert self._estimate.tree is not None
        return self._estimate.tree

    def _rooted(self) -> FrameTree:
        """Every sensor hangs from the root; a declared frame keeps its parent."""
        root = self._rig.root_frame if self._rig.root_frame in self._tree.frames else self._tree.root
        tree = self._tree.rerooted(root)
        sensors = [
            name
            for name in (*self._rig.lidars, *self._rig.cameras, *self._estimate.motion_frames)
            if name in tree.joints
        ]
        others = {child: joint.parent for child, joint in tree.joints.items() if child not in sensors}
        return tree.with_parents(root, dict.fromkeys(sensors, root) | others)

    def _group(self) -> Estimate | None:
        for index, group in enumerate(self._groups):
            if set(group.frames) & set(self._tree.frames):
                return self._groups.pop(index)
        return None

    def _declared(self) -> Estimate | None:
        for name, frame in self._rig.frames.items():
            if name not in self._tree.frames and frame.parent in self._tree.frames:
                return Estimate(FrameTree(frame.parent, {name: Joint(frame.parent, frame.transform)}))
        return None

    def _base(self) -> Estimate | None:
        spec = self._rig.base_link
        name = spec and (spec.lidar or next(iter(self._rig.lidars)))
        if spec is None or name is None or name not in self._tree.frames or self._ground_tried:
            return None
        if BASE_LINK in self._tree.frames:
            return None
        self._ground_tried = True
        guess = self._rig.lidars[name].guess
        up = guess.transform.rotation[2] if guess and self._rig.root_frame == BASE_LINK else None
        if self._session and (odometry := self._session.odometry(name)):
            from rigcal.registration.navigation.vehicle import fit_base_on_drive

            return fit_base_on_drive(name, odometry, spec, up).estimate(name)
        return fit_base(name, [points for (points,) in self._corrected([name])], spec, up).estimate(name)

    def _motion(self) -> Estimate | None:
        if self._session is None:
            return None
        for sensor, frame in self._rig.unknown_frames.items():
            if frame in self._tree.frames or sensor in self.placements:
                continue
            if self._session.reference_frame in self._tree.frames:
                self.placements[sensor] = placement = self._session.place_from_guess(sensor, self._tree)
                findings = placement.findings(is_needed=True)
                if self._is_needed or Verdict(tuple(findings)).trusted:
                    return replace(placement.estimate, findings=findings)
                left_out = [
                    replace(one, severity="warning", message=f"{one.message} It is left out.") for one in findings
                ]
                return Estimate(findings=left_out)
        return None

    def _lidar(self) -> Estimate | None:
        """Of all pairs of a placed and an unplaced LiDAR, the one with the smallest covariance, as in Prim's tree."""
        placed = [name for name in self._rig.lidars if name in self._tree.frames]
        pairs = [(reference, name) for name in self._rig.lidars if name not in placed for reference in placed]
        for pair in track([pair for pair in pairs if pair not in self._tried], "LiDAR to LiDAR"):
            self._register(*pair)
        volumes = {
            pair: np.linalg.slogdet(np.asarray(tree.covariance(*pair))).logabsdet
            for pair in pairs
            if pair in self._tried and (tree := self._tried[pair].tree)
        }
        return self._tried[min(volumes, key=lambda pair: volumes[pair])] if volumes else None

    def _register(self, reference: str, name: str) -> None:
        ends = self._rough_pose(reference), self._rough_pose(name)
        if ends[0] is not None and ends[1] is not None:
            scenes = [(first, second) for first, second in self._corrected([reference, name])]
            found = register_lidars(reference, name, scenes, ends[0].inverse() @ ends[1])
            self._tried[reference, name] = found.estimate(reference, name, len(scenes))

    def _rough_pose(self, lidar: str) -> Transform | None:
        """root_from_lidar, as far as it is known or guessed."""
        root, guess = self._rig.root_frame, self._rig.lidars[lidar].guess
        if {root, lidar} <= set(self._tree.frames):
            return self._tree.transform(root, lidar)
        return Transform() if lidar == root else guess.transform if guess else None

    def _model(self, lidar: str) -> Lidar:
        return next(
            (group.lidars[lidar] for group in self._groups if lidar in group.lidars), self._estimate.lidar(lidar)
        )

    def _corrected(self, names: Sequence[str]) -> list[list[Floats]]:
        scenes = _scenes(self._rig, names)
        return [
            [self._model(name).correct(scan.points) for name, scan in zip(names, scene, strict=True)]
            for scene in scenes
        ]


def _scenes(rig: Rig, lidars: Sequence[str]) -> list[list[Scan]]:
    """Scans that these LiDARs took together, spread over the recording."""
    recording = open_recording(rig, only=lidars)
    groups = recording.groups
    scenes, problem = [], None
    for group in groups[:: len(groups) // (MAX_SCENES + 1) + 1]:
        try:
            scenes.append([recording.scan(name, group.members[name]) for name in lidars])
        except InputError as error:
            problem = error
            warn(f"{error} Skipped.")
    if problem and not scenes:
        raise problem
    return scenes
