from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.arguments import Cache, OutputFolder
from rigcal.cli.console import conclude, say


def command(
    inside: Annotated[Path, typer.Argument(metavar="INSIDE_RIG", help="The rig.yaml of the views through the glass.")],
    output: OutputFolder,
    outside: Annotated[
        Path | None, typer.Option(metavar="RIG", help="The rig.yaml of the same cameras without the glass.")
    ] = None,
    cache: Cache = True,
) -> None:
    """Study what a windshield does to the cameras behind it.

    Compares every model, maps the glass's displacement, and gives a pair's depth error from ignoring it. Writes
    report.html, report.json and the tables as CSV.

    Example: rigcal windshield inside.yaml --outside outside.yaml -o study
    """
    from rigcal.workflows.windshield import study_windshield

    study = study_windshield(inside, output, outside=outside, cache=cache)
    for row in study.tables.get("models", ()):
        if row["chosen"]:
            say(f"{row['camera']}, {row['side']}: {row['model']} model, left-out RMS {row['left_out_rms_px']:.3f} px")
    say(f"Report: {output / 'report.html'}")
    conclude(study.verdict)
