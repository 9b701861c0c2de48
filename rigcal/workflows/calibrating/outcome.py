"""All that a calibration run found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.result import SolvedRig
from rigcal.targets.observations import Dropped
from rigcal.verdict import Verdict
from rigcal.workflows.observing.observe import Observations


@dataclass(frozen=True, eq=False)
class Outcome:
    """``calibration`` holds the sensors that could be placed, and ``effective`` its tree with the covariance that the
    images show. ``seen`` is None without a board, and ``solved`` unless a board linked two sensors.
    """

    verdict: Verdict
    calibration: Calibration | None = None
    effective: FrameTree | None = None
    seen: Observations | None = None
    fits: Mapping[str, CameraFit] = field(default_factory=dict)
    solved: SolvedRig | None = None
    dropped: Sequence[Dropped] = ()

    def views_used(self, sensor: str) -> int:
        if self.solved:
            return sum(sensor in view.sensors for view in self.solved.views)
        return len(self.fits[sensor].sightings) if sensor in self.fits else 0
