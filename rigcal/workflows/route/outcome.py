"""What a command asks of the route, and all that the route found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rigcal.formats.calibration import Calibration
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.posterior import Posterior, SensorResult
from rigcal.registration.problem.sensors import Sensor
from rigcal.registration.rig.result import Method, SolvedRig
from rigcal.verdict import Finding
from rigcal.workflows.route.board import BoardStage

# The code for drives, pairs and motion sensors loads as slowly as a board solves, so it waits for its first use.
if TYPE_CHECKING:
    from rigcal.workflows.route.drive import DriveStage
    from rigcal.workflows.route.motion import Placement
    from rigcal.workflows.route.pair import PairOptions, PairStage


@dataclass(frozen=True, eq=False)
class Request:
    """With a ``given`` calibration, that is the prior. Only a request that ``writes`` averages it or adds to its tree.

    ``board`` says whether a rig's `target` is looked for, and ``pair`` whether and how a stereo pair is.
    """

    given: Calibration | None = None
    writes: bool = True
    board: bool = True
    pair: PairOptions | None = None
    method: Method = "joint"
    cache: bool = True
    from_view: str | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each stage adds to it. A kind of data that the recording lacks, or that was not asked for, stays None or empty.

    ``known`` holds the values that the problem starts from, and ``estimate`` is the result. ``sensors`` are those that
    the ``evidence`` speaks of. ``changed`` says whether a given calibration is no longer as it was.
    """

    known: Estimate
    sensors: Mapping[str, Sensor] = field(default_factory=dict)
    evidence: Sequence[Evidence] = ()
    board: BoardStage | None = None
    drive: DriveStage | None = None
    pair: PairStage | None = None
    placements: Sequence[Placement] = ()
    posterior: Posterior | None = None
    estimate: Estimate = field(default_factory=Estimate)
    changed: bool = False
    # What casts doubt on the result, whichever command asked for it.
    findings: Sequence[Finding] = ()

    @property
    def results(self) -> Mapping[str, SensorResult]:
        return self.posterior.sensors if self.posterior else {}

    @property
    def fits(self) -> Mapping[str, CameraFit]:
        return self.board.final_fits if self.board else {}

    @property
    def solved(self) -> SolvedRig | None:
        return self.board.result.rig if self.board else None

    def views_used(self, sensor: str) -> int:
        if sensor in self.results:
            left_out = self.results[sensor].challenge.left_out
            return left_out.parts if left_out else 0
        rigs = [result.rig for result in (self.board.result, *self.board.others) if result.rig] if self.board else []
        if rigs:
            return sum(sensor in view.sensors for rig in rigs for view in rig.views)
        return len(self.fits[sensor].sightings) if sensor in self.fits else 0
