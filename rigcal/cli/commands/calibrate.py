from typing import Annotated, Literal

import typer

from rigcal.cli.arguments import Cache, OutputFolder, RigFile
from rigcal.cli.console import conclude, say
from rigcal.cli.summaries import describe_calibration


def command(
    rig: RigFile,
    output: OutputFolder,
    method: Annotated[
        Literal["joint", "pnp", "rigid"],
        typer.Option(help="joint fits everything at once; pnp (3D-2D) and rigid (3D-3D) fit the board's corners."),
    ] = "joint",
    force: Annotated[bool, typer.Option("--force", help="Write the calibration even if it is untrustworthy.")] = False,
    cache: Cache = True,
    from_view: Annotated[
        str | None, typer.Option(help="Use only the views from this one on, as after a knock.")
    ] = None,
) -> None:
    """Calibrate a rig's cameras, LiDARs and INS, from a board or from a drive.

    Writes calibration.yaml, report.html and report.json. An untrustworthy result exits with 3, and writes only the
    report unless forced.

    Example: rigcal calibrate rig.yaml -o out
    """
    from rigcal.workflows.calibrate import calibrate

    calibration = calibrate(rig, output, method=method, force=force, cache=cache, from_view=from_view)
    say(f"Report: {output / 'report.html'}")
    assert calibration.verdict is not None
    conclude(calibration.verdict, describe_calibration(calibration))
