"""Whether a calibration still fits new views of the board, or a drive."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from rigcal.config.rig import RigInput, read_rig
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.registration.problem.findings import blind_spot, holds, misfit
from rigcal.registration.problem.posterior import solve_posterior
from rigcal.registration.problem.sensors import EXTRINSIC_GROUPS
from rigcal.registration.rig.recheck import judge_fitting_gaps
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.route.outcome import Outcome, Request
from rigcal.workflows.route.report import write_route_report
from rigcal.workflows.route.stages import run_route

_NOTHING_TO_CHECK = Finding(
    "failure",
    "unlinked",
    "The calibration has no frame of this rig's motion sensors, so there is nothing to check.",
    "Give each `frame` its name in the calibration.",
)


@outputs_of("check")
def check(
    rig: RigInput, calibration: Calibration | StrPath, output: StrPath | None = None, *, cache: bool = True
) -> Verdict:
    """The verdict is untrustworthy if the calibration no longer fits, or if the recording cannot tell.

    The cameras' intrinsics are the calibration's, whatever rig.yaml says. ``output`` gets report.html and report.json.
    """
    config = read_rig(rig)
    outcome = run_route(config, Request(as_calibration(calibration), writes=False, cache=cache))
    verdict = Verdict((*_answers(outcome), *outcome.findings) or (_NOTHING_TO_CHECK,))
    if output is not None:
        write_route_report(f"Check on {config.path.name}", outcome, verdict, Path(output))
    return verdict


def _answers(outcome: Outcome) -> list[Finding]:
    posterior, tree = outcome.posterior, outcome.known.tree
    if posterior is None or tree is None:
        return []
    exact = replace(outcome.known, tree=FrameTree(tree.root, tree.joints))
    as_exact = solve_posterior(exact, outcome.sensors, outcome.evidence).sensors
    misfits = {name: misfit(name, posterior.reference, one, as_exact[name]) for name, one in posterior.sensors.items()}
    # A fit that did not converge fails by itself, and accuses nothing.
    unsettled = (
        [name for name, one in outcome.drive.alignments.items() if not one.fit.converged] if outcome.drive else []
    )
    failures = [finding for name, finding in misfits.items() if finding and name not in unsettled]
    if outcome.solved:
        return failures or list(judge_fitting_gaps(outcome.solved, tree))
    if outcome.drive:
        # Unlike `refine`, a check cannot lean on what the calibration states of the pose.
        failures += [
            blind_spot(name, group, size, "failure")
            for name in outcome.drive.alignments
            if not misfits[name] and posterior.sensors[name].is_conclusive
            for group, size in posterior.sensors[name].challenge.blind_to.items()
            if group in EXTRINSIC_GROUPS
        ]
    fitting = [name for name, finding in misfits.items() if not finding and posterior.sensors[name].is_conclusive]
    return failures + [holds(name, posterior.reference, posterior.sensors[name]) for name in fitting]
