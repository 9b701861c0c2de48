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
from rigcal.formats.calibration import Calibration, load
from rigcal.registration.rig.result import Method
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.calibrating.reporting import write_calibration_report
from rigcal.workflows.calibrating.solving import solve_rig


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
    outcome = solve_rig(config, method, cache, None if from_view is None else str(from_view))
    calibration = outcome.calibration and replace(outcome.calibration, made_from=_made_from(config, outcome))
    accepted = calibration if outcome.verdict.trusted or force else None
    if output is not None:
        folder = Path(output)
        if accepted:
            accepted.save(_destination(folder, outcome.verdict.trusted))
        write_calibration_report(config, outcome, folder)
        if not accepted and (folder / "calibration.yaml").exists():
            warn(f"{folder / 'calibration.yaml'} is from an earlier run, and stays as it was.")
    if accepted is None:
        reasons = [f"  {finding}" for finding in outcome.verdict.worst_first if finding.severity != "note"]
        report = [] if output is None else [f"No calibration was written. See {Path(output) / 'report.html'}."]
        raise UntrustworthyError("\n".join([f"{config.path}: the result is not to be trusted.", *reasons, *report]))
    return accepted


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
