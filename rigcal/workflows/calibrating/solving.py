"""The stages of a calibration, in order, and the one tree that they give."""

from __future__ import annotations

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.registration.rig.judge import why_unlinked
from rigcal.registration.rig.model import RANGE_OFFSET
from rigcal.registration.rig.result import Method
from rigcal.sensors.lidar_model import Lidar
from rigcal.verdict import Verdict
from rigcal.workflows.calibrating.boards import calibrate_with_board
from rigcal.workflows.calibrating.outcome import Outcome


def solve_rig(rig: Rig, method: Method, cache: bool) -> Outcome:
    stage = calibrate_with_board(rig, method, cache, {})
    solved, start = stage.result.rig, stage.result.start
    findings = [*(f for fit in stage.fits.values() for f in fit.findings), *stage.result.findings]
    findings += [why_unlinked(name, start) for name in [*rig.lidars, *rig.cameras] if name not in start.poses]
    tree = solved.tree if solved else FrameTree(next(iter(start.poses)))
    cameras = solved.model.cameras if solved else {n: f.camera for n, f in stage.fits.items() if n == tree.root}
    lidars = (
        {n: Lidar(float(solved.model.vectors["lidar", n][RANGE_OFFSET])) for n in solved.model.lidar_noise}
        if solved
        else {}
    )
    root = rig.root_frame if rig.root_frame in tree.frames else tree.root
    tree = tree.with_parents(root, {n: root for n in tree.frames if n != root})
    verdict = Verdict(tuple(findings))
    return Outcome(
        verdict,
        Calibration(tree, cameras, lidars, stage.time_offsets, verdict),
        solved and solved.effective,
        stage.seen,
        stage.fits,
        solved,
        stage.dropped,
    )
