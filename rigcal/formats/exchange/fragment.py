"""The part of a calibration that one file holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rigcal.arrays import Floats
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.verdict import Verdict


class Link(NamedTuple):
    """A ``reversible`` link comes from a format with no notion of a parent, so it may be hung either way."""

    parent: str
    child: str
    parent_from_child: Transform
    reversible: bool = False


@dataclass(frozen=True, eq=False)
class Fragment:
    """``rectifications`` holds a camera's R and P, as ROS has them. ``notes`` are assumptions about the links."""

    links: list[Link] = field(default_factory=list)
    cameras: dict[str, Camera] = field(default_factory=dict)
    lidars: dict[str, Lidar] = field(default_factory=dict)
    time_offsets: dict[str, float] = field(default_factory=dict)
    rectifications: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    verdict: Verdict | None = None

    @classmethod
    def of(cls, calibration: Calibration) -> Fragment:
        return cls(
            [Link(joint.parent, child, joint.parent_from_child) for child, joint in calibration.tree.joints.items()],
            dict(calibration.cameras),
            dict(calibration.lidars),
            dict(calibration.time_offsets),
            verdict=calibration.verdict,
        )

    @property
    def frames(self) -> list[str]:
        linked = [frame for link in self.links for frame in (link.parent, link.child)]
        return list(dict.fromkeys([*linked, *self.cameras, *self.lidars]))

    def renamed(self, names: Mapping[str, str]) -> Fragment:
        def new(name: str) -> str:
            return names.get(name, name)

        return replace(
            self,
            links=[link._replace(parent=new(link.parent), child=new(link.child)) for link in self.links],
            cameras={new(name): camera for name, camera in self.cameras.items()},
            lidars={new(name): lidar for name, lidar in self.lidars.items()},
            time_offsets={new(name): offset for name, offset in self.time_offsets.items()},
            rectifications={new(name): matrices for name, matrices in self.rectifications.items()},
        )
