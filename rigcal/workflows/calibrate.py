"""The main job: from rig.yaml to a calibration and its report."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import rigcal
from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, UntrustworthyError, require_choice, warn
from rigcal.files.atomic import StrPath
from rigcal.files.outputs import outputs_of
from rigcal.formats.calibration import Calibration, load, with_estimate
from rigcal.registration.rig.result import Method
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.route.outcome import Outcome, Request
from rigcal.workflows.route.report import write_route_report
from rigcal.workflows.route.stages import run_route

_USABLE = Finding(
    "note",
    "usable",
    "Nothing casts doubt on this calibration.",
    "Hand it to your stack with `rigcal export`, and test it on new views with `rigcal check`.",
)


@outputs_of("calibrate")
def calibrate(
    rig: RigInput,
    output: StrPath | None = None,
    *,
    method: Method = "joint",
    force: bool = False,
    cache: bool = True,
    from_view: str | None = None,
) -> Calibration:
    """Calibrate the sensors of a rig.yaml.

    With ``output``, that folder gets report.html, report.json and calibration.yaml. A result that is not to be trusted
    raises UntrustworthyError once the report is written; with ``force`` it is returned and written, verdict and all.
    ``cache`` keeps the detections for later runs. ``from_view`` names the first view to use, as after a knock.
    """
    require_choice("method", method, get_args(Method))
    config = read_rig(rig)
    request = Request(method=method, cache=cache, from_view=None if from_view is None else str(from_view))
    outcome = run_route(config, request)
    verdict = Verdict(tuple(outcome.findings))
    if verdict.level == "good":
        verdict = Verdict((*verdict.findings, _USABLE))
    calibration = _calibration(config, outcome, verdict)
    accepted = calibration if verdict.trusted or force else None
    if output is not None:
        folder = Path(output)
        if accepted:
            accepted.save(_destination(folder, verdict.trusted))
        write_route_report(f"Calibration of {config.path.name}", outcome, verdict, folder, calibration)
        if not accepted and (folder / "calibration.yaml").exists():
            warn(f"{folder / 'calibration.yaml'} is from an earlier run, and stays as it was.")
    if accepted is None:
        reasons = [f"  {finding}" for finding in verdict.worst_first if finding.severity != "note"]
        report = [] if output is None else [f"No calibration was written. See {Path(output) / 'report.html'}."]
        raise UntrustworthyError("\n".join([f"{config.path}: the result is not to be trusted.", *reasons, *report]))
    return accepted


def _calibration(rig: Rig, outcome: Outcome, verdict: Verdict) -> Calibration | None:
    """Of the sensors that could be placed."""
    estimate = outcome.estimate
    cameras = {name: camera for name, camera in estimate.cameras.items() if name in estimate.frames}
    lidars = {name: estimate.lidar(name) for name in rig.lidars if name in estimate.frames}
    if estimate.tree is None or not (cameras or lidars or estimate.motion_frames):
        return None
    calibration = Calibration(estimate.tree, verdict=verdict, made_from=_made_from(rig, outcome))
    return with_estimate(calibration, replace(estimate, cameras=cameras, lidars=lidars))


def _destination(folder: Path, trusted: bool) -> Path:
    """Not even force replaces a good calibration with a failed one."""
    usual, forced = folder / "calibration.yaml", folder / "calibration.forced.yaml"
    if trusted or not usual.exists():
        return usual
    try:
        earlier = load(usual).verdict
    except InputError:
        earlier = None
    if earlier and not earlier.trusted:
        return usual
    warn(f"{usual} stays as it was. The forced result is in {forced}.")
    return forced


def _made_from(rig: Rig, outcome: Outcome) -> dict[str, Any]:
    return {
        "rigcal": rigcal.__version__,
        **rig.provenance,
        "method": outcome.solved.method if outcome.solved else "joint",
        "targets": [spec.model_dump(exclude_none=True) for spec in rig.target],
        "sensors": {
            name: {"data": rig.data_label(name), "views": outcome.views_used(name)}
            | ({"intrinsics": "fitted" if outcome.fits[name].fitted else "given"} if name in outcome.fits else {})
            for name in rig.lidars | rig.cameras
        },
    }
