"""The parts of a calibration that need no board: beams, LiDAR to LiDAR, the ground, and declared frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from rigcal.arrays import Floats
from rigcal.config.rig import BASE_LINK, Rig
from rigcal.errors import InputError, warn
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.recording.recording import open_recording
from rigcal.registration.lidar.beams import fit_beams
from rigcal.registration.lidar.ground import fit_base
from rigcal.registration.lidar.scan_to_scan import Registration, register_lidars
from rigcal.verdict import Finding, Verdict

MAX_SCENES = 12


def calibrate_beams(rig: Rig) -> tuple[dict[str, Lidar], list[Finding]]:
    lidars, findings = {}, []
    for name in track([name for name, spec in rig.lidars.items() if spec.calibrate_beams], "Calibrating beams"):
        fit = fit_beams(name, [scan for (scan,) in _scenes(rig, [name])])
        findings += fit.findings
        if fit.beams:
            lidars[name] = Lidar(beams=fit.beams)
    return lidars, findings


class TreeBuilder:
    """Grows the tree that the board gave by whatever else can be placed."""

    def __init__(self, rig: Rig, tree: FrameTree, lidars: Mapping[str, Lidar]) -> None:
        self._rig, self._tree, self._lidars = rig, tree, lidars
        self._tried: dict[tuple[str, str], Registration] = {}
        self._ground_tried = False
        self.findings: list[Finding] = []

    def complete(self) -> None:
        while self._add_declared() or self._add_base() or self._add_lidar():
            pass
        unplaced = [name for name in self._rig.lidars if name not in self._tree.frames]
        self.findings += [f for (_, name), tried in self._tried.items() if name in unplaced for f in tried.findings]

    def rooted(self) -> FrameTree:
        """Every sensor hangs from the root; a declared frame keeps its parent."""
        root = self._rig.root_frame if self._rig.root_frame in self._tree.frames else self._tree.root
        tree = self._tree.rerooted(root)
        sensors = [name for name in self._rig.lidars | self._rig.cameras if name in tree.joints]
        others = {child: joint.parent for child, joint in tree.joints.items() if child not in sensors}
        return tree.with_parents(root, dict.fromkeys(sensors, root) | others)

    def _add_declared(self) -> bool:
        for name, frame in self._rig.frames.items():
            if name not in self._tree.frames and frame.parent in self._tree.frames:
                self._tree = self._tree.attached(name, Joint(frame.parent, frame.transform))
                return True
        return False

    def _add_base(self) -> bool:
        spec = self._rig.base_link
        name = spec and (spec.lidar or next(iter(self._rig.lidars)))
        if spec is None or name is None or name not in self._tree.frames or self._ground_tried:
            return False
        self._ground_tried = True
        guess = self._rig.lidars[name].guess
        up = guess.transform.rotation[2] if guess and self._rig.root_frame == BASE_LINK else None
        fit = fit_base(name, [points for (points,) in self._corrected([name])], spec, up)
        self.findings += fit.findings
        if fit.base_from_lidar is None:
            return False
        turned = FrameTree(BASE_LINK, {name: Joint(BASE_LINK, fit.base_from_lidar)}, fit.covariance).rerooted(name)
        self._tree = self._tree.attached(BASE_LINK, turned.joints[BASE_LINK], turned.joint_covariance)
        return True

    def _add_lidar(self) -> bool:
        placed = [name for name in self._rig.lidars if name in self._tree.frames]
        for name in track([name for name in self._rig.lidars if name not in placed], "LiDAR to LiDAR"):
            for reference in placed:
                ends = self._rough_pose(reference), self._rough_pose(name)
                if ends[0] is None or ends[1] is None or (reference, name) in self._tried:
                    continue
                scenes = [(first, second) for first, second in self._corrected([reference, name])]
                found = register_lidars(reference, name, scenes, ends[0].inverse() @ ends[1])
                self._tried[reference, name] = found
                if Verdict(tuple(found.findings)).trusted:
                    self._tree = self._tree.attached(
                        name, Joint(reference, found.reference_from_lidar), found.covariance
                    )
                    message = (
                        f"{name} was registered to {reference} with no board, over {len(scenes)} scene(s): "
                        f"{found.overlap:.0%} of its surfaces overlap, {1e3 * found.misfit:.0f} mm apart."
                    )
                    self.findings += [*found.findings, Finding("note", "registered", message)]
                    return True
        return False

    def _rough_pose(self, lidar: str) -> Transform | None:
        """root_from_lidar, as far as it is known or guessed."""
        root, guess = self._rig.root_frame, self._rig.lidars[lidar].guess
        if {root, lidar} <= set(self._tree.frames):
            return self._tree.transform(root, lidar)
        return Transform() if lidar == root else guess.transform if guess else None

    def _corrected(self, names: Sequence[str]) -> list[list[Floats]]:
        scenes = _scenes(self._rig, names)
        return [
            [self._lidars[name].correct(scan.points) for name, scan in zip(names, scene, strict=True)]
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
