"""``rigcal export``."""

from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.arguments import CalibrationFile, OutputFolder
from rigcal.cli.console import say
from rigcal.cli.renames import Renames, Root, parse_renames


def command(
    calibration: CalibrationFile,
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT", help="urdf, ros2, ros1, autoware, apollo, kalibr, kitti, nuscenes, opencv, mcap or json."
        ),
    ],
    output: OutputFolder,
    root: Root = None,
    rename: Renames = None,
    camera: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Write only this camera. Repeat it for more, in order.")
    ] = None,
    body_frames: Annotated[
        bool | None, typer.Option(help="Add NAME_link, with x forward, for each camera. On for urdf, ros1 and ros2.")
    ] = None,
    remap: Annotated[
        bool, typer.Option("--remap", help="Write tables that take out lens and glass, and export ideal pinholes.")
    ] = False,
    update: Annotated[
        Path | None, typer.Option(metavar="URDF", help="Copy this URDF, with only its joints' origins changed.")
    ] = None,
) -> None:
    """Write the frame tree and the cameras for another stack.

    A lens that the format cannot hold is refitted, and the loss is printed in pixels.

    Example: rigcal export calibration.yaml --to ros2 -o ros2
    """
    from rigcal.workflows.exporting import export

    result = export(
        calibration,
        output,
        to=to,
        root=root,
        rename=parse_renames(rename),
        cameras=camera,
        body_frames=body_frames,
        remap=remap,
        update=update,
    )
    for loss in result.losses:
        say(str(loss))
    for file in result.files:
        say(f"Wrote {file}")
