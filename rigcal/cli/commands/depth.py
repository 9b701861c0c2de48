from typing import Annotated, Literal

import typer

from rigcal.cli.arguments import CalibrationFile, OutputFolder, RigFile
from rigcal.cli.console import conclude, say
from rigcal.cli.stereo_options import Cameras


def command(
    rig: RigFile,
    calibration: CalibrationFile,
    output: OutputFolder,
    cameras: Cameras = None,
    matcher: Annotated[
        Literal["sgm", "bm"], typer.Option(help="Semi-global matching, or block matching, which is faster.")
    ] = "sgm",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster, which must see the same files.")
    ] = None,
) -> None:
    """Disparity, depth and coloured clouds from a stereo pair, checked against any LiDAR.

    Example: rigcal depth drive.yaml calibration.yaml -o stereo
    """
    from rigcal.workflows.depth import depth

    result = depth(rig, calibration, output, cameras=cameras, matcher=matcher, scheduler=scheduler)
    say(f"Pairs of {' and '.join(result.cameras)}: {result.pairs}, with a depth for {result.matched:.0%} of the pixels")
    for band in result.against_lidar:
        say(
            f"  {band.near} to {band.far} m: median error {band.error:.2f} m ({band.error_px:.2f} px) against the LiDAR"
        )
    say(f"Report: {output / 'report.html'}")
    conclude(result.verdict)
