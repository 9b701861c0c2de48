"""The part of a calibration that one file holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rigcal.arrays import Floats
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.names import rekeyed
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.motion import MotionKind
from rigcal.models.optics.camera import Camera
from rigcal.verdict import Verdict

# Under ``made_from``: "rfu" if the INS has Apollo's axes, with x right and y ahead, and "flu" if it has x ahead.
INS_AXES = "ins_axes"


class Link(NamedTuple):
    """A ``reversible`` link comes from a format with no notion of a parent, so it may be hung either way."""

    parent: str
    child: str
    parent_from_child: Transform
    reversible: bool = False


@dataclass(frozen=True, eq=False)
class Fragment:
    """``rectifications`` holds a camera's R and P, as ROS has them. ``notes`` are assumptions about the links.

    ``spare_links`` count only between frames that nothing else joins. ``clock`` is the frame whose stamps the
    ``time_offsets`` lead to, where that is not the rig's common time.
    """

    links: list[Link] = field(default_factory=list)
    cameras: dict[str, Camera] = field(default_factory=dict)
    lidars: dict[str, Lidar] = field(default_factory=dict)
    time_offsets: dict[str, float] = field(default_factory=dict)
    rectifications: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    readout_times: dict[str, float] = field(default_factory=dict)
    motion_frames: dict[str, MotionKind] = field(default_factory=dict)
    spare_links: list[Link] = field(default_factory=list)
    clock: str | None = None
    ins_axes: str | None = None

    @classmethod
    def of(cls, calibration: Calibration) -> Fragment:
        return cls(
            [Link(joint.parent, child, joint.parent_from_child) for child, joint in calibration.tree.joints.items()],
            dict(calibration.cameras),
            dict(calibration.lidars),
            dict(calibration.time_offsets),
            verdict=calibration.verdict,
            readout_times=dict(calibration.readout_times),
            motion_frames=dict(calibration.motion_frames),
            ins_axes=calibration.made_from.get(INS_AXES),
        )

    @property
    def frames(self) -> list[str]:
        linked = [frame for link in (*self.links, *self.spare_links) for frame in (link.parent, link.child)]
        return list(dict.fromkeys([*linked, *self.cameras, *self.lidars, *self.motion_frames]))

    def renamed(self, names: Mapping[str, str]) -> Fragment:
        def new(name: str) -> str:
            return names.get(name, name)

        def relinked(links: list[Link]) -> list[Link]:
            return [link._replace(parent=new(link.parent), child=new(link.child)) for link in links]

        return replace(
            self,
            links=relinked(self.links),
            spare_links=relinked(self.spare_links),
            cameras=rekeyed(self.cameras, names),
            lidars=rekeyed(self.lidars, names),
            time_offsets=rekeyed(self.time_offsets, names),
            rectifications=rekeyed(self.rectifications, names),
            readout_times=rekeyed(self.readout_times, names),
            motion_frames=rekeyed(self.motion_frames, names),
            clock=self.clock and new(self.clock),
        )
