"""Named frames joined by transforms, with the uncertainty of any chain of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints
from rigcal.errors import InputError, suggest
from rigcal.geometry.sensor_covariance import Key, SensorCovariance
from rigcal.geometry.transform import Transform, lever_arm_jacobian, rotation_adjoint


@dataclass(frozen=True)
class Joint:
    parent: str
    parent_from_child: Transform


@dataclass(frozen=True, eq=False)
class FrameTree:
    """``joints`` maps each frame but the root to its parent.

    ``joint_covariance`` is over the steps (see ``retract``) of all joints at once, in their order. Sensors solved
    together err together, so the blocks off its diagonal matter along a chain. None means unknown.
    ``sensor_covariance`` extends it to the lenses and clocks, so that the two stay in step however the tree is hung.
    """

    root: str
    joints: Mapping[str, Joint] = field(default_factory=dict)
    joint_covariance: Floats | None = None
    sensor_covariance: SensorCovariance | None = None

    def __post_init__(self) -> None:
        if self.root in self.joints:
            raise InputError(f"The root frame '{self.root}' cannot have a parent. Choose another root.")
        for child, joint in self.joints.items():
            if joint.parent != self.root and joint.parent not in self.joints:
                raise InputError(
                    f"'{child}' has the unknown parent '{joint.parent}'. {suggest(joint.parent, self.frames)}"
                )
        for child in self.joints:
            self._chain(child)
        size = 6 * len(self.joints)
        if self.joint_covariance is not None and self.joint_covariance.shape != (size, size):
            raise InputError(f"The covariance of {len(self.joints)} transforms must be {size} x {size}.")

    @classmethod
    def with_whole_covariance(
        cls, root: str, joints: Mapping[str, Joint], sizes: Mapping[Key, int], covariance: Floats
    ) -> FrameTree:
        """``covariance`` is over the joints, and then over the parameters of these ``sizes``."""
        split = 6 * len(joints)
        sensors = SensorCovariance(sizes, covariance[split:, split:], covariance[:split, split:])
        return cls(root, joints, covariance[:split, :split], sensors if sizes else None)

    def whole_covariance(self) -> tuple[Mapping[Key, int], Floats]:
        """The last two arguments of ``with_whole_covariance``. Joints of unknown uncertainty count as exact."""
        size, sensors = 6 * len(self.joints), self.sensor_covariance
        joints = np.zeros((size, size)) if self.joint_covariance is None else self.joint_covariance
        if sensors is None:
            return {}, joints
        return sensors.sizes, np.block([[joints, sensors.with_joints], [sensors.with_joints.T, sensors.matrix]])

    @property
    def frames(self) -> list[str]:
        return [self.root, *self.joints]

    def children(self, frame: str) -> list[str]:
        return [child for child, joint in self.joints.items() if joint.parent == frame]

    def transform(self, a: str, b: str) -> Transform:
        """a_from_b."""
        up_from_a, up_from_b = self._path(a, b)
        return self._compose(up_from_a).inverse() @ self._compose(up_from_b)

    def covariance(self, a: str, b: str) -> Floats | None:
        """The 6x6 covariance of a_from_b."""
        jacobian = self.jacobian(a, b)
        return None if self.joint_covariance is None else jacobian @ self.joint_covariance @ jacobian.T

    def with_parents(self, root: str, parents: Mapping[str, str]) -> FrameTree:
        """The same geometry and uncertainty, hung another way. Frames that are not named are left out."""
        joints = {child: Joint(parent, self.transform(parent, child)) for child, parent in parents.items()}
        if self.joint_covariance is None or not joints:
            return FrameTree(root, joints)
        sizes, covariance = self.whole_covariance()
        by_joints = np.vstack([self.jacobian(parent, child) for child, parent in parents.items()])
        jacobian = block_diag(by_joints, np.eye(sum(sizes.values())))
        return FrameTree.with_whole_covariance(root, joints, sizes, jacobian @ covariance @ jacobian.T)

    def rerooted(self, root: str) -> FrameTree:
        """The joints between the old root and the new one are turned round; the rest stay."""
        parents = {child: joint.parent for child, joint in self.joints.items() if child != root}
        parents |= {self.joints[child].parent: child for child in self._chain(root)}
        return self.with_parents(root, parents)

    def attached(self, child: str, joint: Joint, covariance: Floats | None = None) -> FrameTree:
        """One more frame, whose error is independent of the others'. With no covariance it counts as exact."""
        if child in self.frames:
            raise InputError(f"There are two frames named '{child}'. Rename one.")
        return self._with_branch(FrameTree(joint.parent, {child: joint}, covariance))

    def joined(self, other: FrameTree) -> FrameTree:
        """With the other tree's new frames too, hung from a frame that both have.

        The two trees err independently, but for the parameters that both depend on.
        """
        common = next(frame for frame in other.frames if frame in self.frames)
        branch = other if common == other.root else other.rerooted(common)
        parents = {
            child: common if joint.parent in self.frames else joint.parent
            for child, joint in branch.joints.items()
            if child not in self.frames
        }
        return self._with_branch(branch.with_parents(common, parents)) if parents else self

    def with_frame_redefined(self, frame: str, old_from_new: Transform) -> FrameTree:
        """The same rig, with another frame of that body under the old one's name."""
        spare = max(self.frames, key=len) + "'"
        grown = self.attached(spare, Joint(frame, old_from_new))
        swapped, back = {frame: spare}, {spare: frame}
        parents = {swapped.get(child, child): swapped.get(j.parent, j.parent) for child, j in self.joints.items()}
        hung = grown.with_parents(swapped.get(self.root, self.root), parents)
        joints = {
            back.get(c, c): Joint(back.get(j.parent, j.parent), j.parent_from_child) for c, j in hung.joints.items()
        }
        return FrameTree(self.root, joints, hung.joint_covariance, hung.sensor_covariance)

    def with_moved(self, moved: FrameTree) -> FrameTree:
        """Those frames move alone, against that tree's root. Every other stays put, whatever hangs from what."""
        staying = [frame for frame in self.frames if frame not in moved.frames]
        star = self.with_parents(moved.root, dict.fromkeys(staying, moved.root)).joined(moved)
        if self.joint_covariance is None and staying:
            # The others' uncertainty is unknown, and must not read as zero.
            star = FrameTree(star.root, star.joints)
        return star.with_parents(self.root, {child: joint.parent for child, joint in self.joints.items()})

    def _with_branch(self, branch: FrameTree) -> FrameTree:
        """The branch's errors are K s + e, where s are the parameters that this tree has too, and e is independent."""
        joints = {**self.joints, **branch.joints}
        if self.joint_covariance is None and branch.joint_covariance is None:
            return FrameTree(self.root, joints)
        (sizes, ours), (branch_sizes, theirs) = self.whole_covariance(), branch.whole_covariance()
        shared = [key for key in branch_sizes if key in sizes]
        added = {key: size for key, size in branch_sizes.items() if key not in sizes}
        in_ours, in_theirs = self._columns(shared), branch._columns(shared)
        response = np.linalg.solve(theirs[np.ix_(in_theirs, in_theirs)], theirs[in_theirs]).T
        by_ours = np.vstack([np.eye(len(ours)), response @ np.eye(len(ours))[in_ours]])
        both = by_ours @ ours @ by_ours.T + block_diag(0 * ours, theirs - response @ theirs[in_theirs])
        branch_joints = len(ours) + np.arange(6 * len(branch.joints))
        order = np.r_[: 6 * len(self.joints), branch_joints, self._columns(sizes), len(ours) + branch._columns(added)]
        return FrameTree.with_whole_covariance(self.root, joints, {**sizes, **added}, both[np.ix_(order, order)])

    def _columns(self, keys: Iterable[Key]) -> Ints:
        """Where these parameters are in the whole covariance."""
        if self.sensor_covariance is None:
            return np.zeros(0, int)
        return 6 * len(self.joints) + self.sensor_covariance.columns(keys)

    def _chain(self, frame: str) -> list[str]:
        """The frame and its ancestors, short of the root."""
        if frame != self.root and frame not in self.joints:
            raise InputError(f"There is no frame '{frame}'. {suggest(frame, self.frames)}")
        chain: list[str] = []
        while frame != self.root:
            if frame in chain:
                raise InputError(f"The frames {', '.join(chain)} are each other's parents. Break the loop.")
            chain.append(frame)
            frame = self.joints[frame].parent
        return chain

    def _path(self, a: str, b: str) -> tuple[list[str], list[str]]:
        chain_a, chain_b = self._chain(a), self._chain(b)
        return [frame for frame in chain_a if frame not in chain_b], [f for f in chain_b if f not in chain_a]

    def _compose(self, chain: list[str]) -> Transform:
        top_from_frame = Transform()
        for frame in chain:
            top_from_frame = self.joints[frame].parent_from_child @ top_from_frame
        return top_from_frame

    def jacobian(self, a: str, b: str) -> Floats:
        """The step of a_from_b by the steps of all joints."""
        jacobian = np.zeros((6, 6 * len(self.joints)))
        order, origin = list(self.joints), self.transform(a, b).translation
        for sign, chain in zip((-1, 1), self._path(a, b), strict=True):
            for frame in chain:
                axes = sign * self.transform(a, self.joints[frame].parent).rotation
                lever = origin - self.transform(a, frame).translation
                start = 6 * order.index(frame)
                jacobian[:, start : start + 6] = lever_arm_jacobian(lever) @ rotation_adjoint(axes)
        return jacobian
