"""All that a calibration run found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rigcal.formats.calibration import Calibration
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.result import SolvedRig
from rigcal.verdict import Verdict
from rigcal.workflows.calibrating.boards import BoardStage

if TYPE_CHECKING:
    from rigcal.workflows.driving.aligning import DriveOutcome
    from rigcal.workflows.navigating.session import Placement


@dataclass(frozen=True, eq=False)
class Outcome:
    """``calibration`` holds the sensors that could be placed. ``stage`` is None for a rig with no board,
    and ``drive`` for one with a board.
    """

    verdict: Verdict
    calibration: Calibration | None
    stage: BoardStage | None
    drive: DriveOutcome | None = None
    placements: Sequence[Placement] = ()

    @property
    def fits(self) -> Mapping[str, CameraFit]:
        return self.stage.final_fits if self.stage else {}

    @property
    def solved(self) -> SolvedRig | None:
        return self.stage.result.rig if self.stage else None

    def views_used(self, sensor: str) -> int:
        if self.drive:
            return self.drive.estimates[sensor].parts if sensor in self.drive.estimates else 0
        rigs = [result.rig for result in (self.stage.result, *self.stage.others) if result.rig] if self.stage else []
        if rigs:
            return sum(sensor in view.sensors for rig in rigs for view in rig.views)
        return len(self.fits[sensor].sightings) if sensor in self.fits else 0
