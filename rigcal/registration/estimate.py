"""The one kind of result that every estimator gives, and how several of them merge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rigcal.geometry.frame_tree import FrameTree
from rigcal.models.lidar import Lidar
from rigcal.models.motion import MotionKind
from rigcal.models.optics.camera import Camera
from rigcal.verdict import Finding, Verdict


@dataclass(frozen=True, eq=False)
class Estimate:
    """The frames that an estimator placed, with their covariance, and what it learnt of the sensors.

    ``tree`` is None where it placed nothing. ``time_offsets`` holds the seconds to add to a sensor's stamps, and
    ``readout_times`` those that a rolling shutter takes from the top row to the bottom.
    """

    tree: FrameTree | None = None
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    lidars: Mapping[str, Lidar] = field(default_factory=dict)
    time_offsets: Mapping[str, float] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    readout_times: Mapping[str, float] = field(default_factory=dict)
    motion_frames: Mapping[str, MotionKind] = field(default_factory=dict)

    @property
    def frames(self) -> list[str]:
        return self.tree.frames if self.tree else []

    @property
    def verdict(self) -> Verdict:
        return Verdict(tuple(self.findings))

    def lidar(self, name: str) -> Lidar:
        return self.lidars.get(name, Lidar())

    def merged(self, later: Estimate) -> Estimate:
        """Frames that are placed stay where they are. The later sensor models and time offsets replace the earlier."""
        tree = self.tree.joined(later.tree) if self.tree and later.tree else self.tree or later.tree
        return Estimate(
            tree,
            {**self.cameras, **later.cameras},
            {**self.lidars, **later.lidars},
            {**self.time_offsets, **later.time_offsets},
            (*self.findings, *later.findings),
            {**self.readout_times, **later.readout_times},
            {**self.motion_frames, **later.motion_frames},
        )


def not_converged(converged: bool, solve: str) -> list[Finding]:
    """For an estimator's final solve. ``solve`` names it, as the subject of a sentence."""
    if converged:
        return []
    message = f"{solve} did not converge, so neither its result nor its uncertainty holds."
    advice = "Mend any other finding first. If there is none, record more varied data."
    return [Finding("failure", "not_converged", message, advice)]
