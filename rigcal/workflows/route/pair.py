"""A stereo pair's stage: its evidence joins the LiDAR's, or where there is none it is corrected by itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from rigcal.config.rig import Rig
from rigcal.features.describing import Detector
from rigcal.formats.calibration import Calibration, as_estimate, with_estimate
from rigcal.formats.refinement import Refinement
from rigcal.recording.synced_frames import MAX_SQUINT
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.posterior import solve_posterior
from rigcal.registration.problem.sensors import Sensor
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method
from rigcal.targets.corner_tables import is_corner_table
from rigcal.workflows.route.drive import DRIVE_RESOLUTION
from rigcal.workflows.route.outcome import Outcome
from rigcal.workflows.stereo_footage import Footage

# A rig's only two cameras are a pair up to this angle between them.
MAX_CONVERGENCE = np.radians(50)
# Where the report against the LiDAR goes, when the output folder itself has the pair's.
DRIVE_FOLDER = "drive"
# Two cameras fire together if their stamps are within this many seconds.
MAX_TRIGGER_GAP = 0.002
_STAMPS_COMPARED = 20


@dataclass(frozen=True)
class PairOptions:
    cameras: tuple[str, str] | None
    features: Detector
    method: Method
    lenses: Lenses


_PLAINEST = PairOptions(None, "orb", "two-view", "hold")


@dataclass(frozen=True, eq=False)
class PairStage:
    """``refinement`` is what the pair says by itself. It ``is_joint`` if the LiDAR has a say in the result too."""

    footage: Footage
    refinement: Refinement
    is_joint: bool


def parts_to_run(rig: Rig, calibration: Calibration, asked: tuple[str, str] | None) -> tuple[bool, bool]:
    """Whether to judge the sensors against the LiDAR, and whether a stereo pair against itself."""
    cameras = [name for name in rig.cameras if name in calibration.cameras]
    has_lidar = any(name in calibration.tree.frames for name in rig.lidars)
    tables = any(is_corner_table(spec.data) and not spec.source for spec in rig.cameras.values())
    if asked or tables or not has_lidar:
        return False, True
    widest = MAX_CONVERGENCE if len(cameras) == 2 else MAX_SQUINT
    has_pair = any(calibration.transform(*pair).rotation[2, 2] > np.cos(widest) for pair in combinations(cameras, 2))
    return not (has_pair and rig.target), has_pair


def with_pair(rig: Rig, given: Calibration, options: PairOptions, outcome: Outcome) -> Outcome:
    is_joint = any(name in rig.cameras for name in outcome.sensors)
    footage = _footage(rig, given, options, outcome, with_scans=not is_joint)
    evidence = _joint_evidence(footage, outcome) if is_joint else None
    refinement = footage.refine()
    outcome = replace(outcome, pair=PairStage(footage, refinement, is_joint))
    if not is_joint:
        return replace(outcome, known=as_estimate(refinement.calibration), changed=refinement.adopted)
    if evidence is None or not refinement.verdict.trusted:
        return outcome
    sensors = dict(outcome.sensors)
    for name in refinement.cameras:
        sensor = sensors.get(name, Sensor("calibration", DRIVE_RESOLUTION))
        has_new_lens = refinement.calibration.camera(name) is not given.camera(name)
        sensors[name] = replace(sensor, refines_lens=sensor.refines_lens or has_new_lens)
    return replace(outcome, sensors=sensors, evidence=[*outcome.evidence, evidence])


def with_proposed_pair(rig: Rig, outcome: Outcome) -> Outcome:
    """With no calibration, the LiDAR's evidence says whether two cameras are a pair, and where to match them."""
    placed = {name: spec for name, spec in rig.cameras.items() if name in outcome.sensors}
    if len(placed) < 2 or outcome.known.tree is None:
        return outcome
    rig = rig.model_copy(update={"sensors": rig.lidars | placed})
    estimate = solve_posterior(outcome.known, outcome.sensors, outcome.evidence).estimate
    proposed = with_estimate(Calibration(outcome.known.tree), estimate)
    if not parts_to_run(rig, proposed, None)[1]:
        return outcome
    evidence = _joint_evidence(_footage(rig, proposed, _PLAINEST, outcome, with_scans=False), outcome)
    return replace(outcome, evidence=[*outcome.evidence, evidence]) if evidence else outcome


def _footage(rig: Rig, given: Calibration, options: PairOptions, outcome: Outcome, with_scans: bool) -> Footage:
    """Where the drive's terms carry the LiDAR, its scans would count twice."""
    if rig.navigation and (rig.navigation.frame or rig.root_frame) not in given.tree.frames and outcome.drive:
        rig = rig.model_copy(update={"sensors": rig.lidars | rig.cameras})
    chosen = options.cameras, options.features, options.method, options.lenses
    return Footage(rig, given, *chosen, with_other_sensors=True, with_scans=with_scans)


def _joint_evidence(footage: Footage, outcome: Outcome) -> Evidence | None:
    """Cameras that fire apart see the vehicle's motion as a part of their baseline."""
    assert outcome.drive is not None
    times, names = outcome.drive.recording.motion.recording.times, footage.monitor.cameras
    first, second = (times[name] for name in names)
    if first is not None and second is not None:
        gaps = np.abs(first[:: len(first) // _STAMPS_COMPARED + 1, None] - second)
        if np.nanmedian(np.nanmin(gaps, axis=1)) > MAX_TRIGGER_GAP:
            return None
    return footage.evidence()
