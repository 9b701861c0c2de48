from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.arguments import OutputFolder, RigFile
from rigcal.cli.console import conclude, say


def command(
    rig: RigFile,
    output: OutputFolder,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A calibration.yaml, which tells where each camera looks.")
    ] = None,
) -> None:
    """Put every sample on one UTC timeline, and pair them.

    Writes times.csv, pairs.csv, and a report on offsets, drift, jitter, drops and the PPS lock.

    Example: rigcal sync rig.yaml -o sync
    """
    from rigcal.workflows.sync import synchronise

    result = synchronise(rig, output, calibration=calibration)
    say(f"{len(result.pairs)} groups of samples. Report: {output / 'report.html'}")
    conclude(result.verdict)
