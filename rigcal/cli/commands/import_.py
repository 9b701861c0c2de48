"""``rigcal import``."""

import re
from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.console import say
from rigcal.cli.renames import Renames, Root, parse_renames
from rigcal.cli.summaries import describe_calibration
from rigcal.errors import InputError


def command(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Calibration files, their folders, or bags.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CALIBRATION", help="The file to write.")],
    root: Root = None,
    rename: Renames = None,
    image_size: Annotated[
        str | None, typer.Option(metavar="WIDTHxHEIGHT", help="For files that state no image size.")
    ] = None,
    rectified: Annotated[
        bool | None,
        typer.Option("--rectified/--unrectified", help="Which cameras of KITTI's raw files; by default, its images'."),
    ] = None,
) -> None:
    """Merge other tools' calibrations into a calibration.yaml.

    The format is detected: URDF, ROS camera_info, launch files and bags, Autoware, Apollo, Kalibr, KITTI, nuScenes,
    OpenCV, mrcal, OCamCalib, and rigcal's own YAML and JSON.

    Example: rigcal import robot.urdf left.yaml -o calibration.yaml
    """
    from rigcal.workflows.importing import import_calibration

    sides = re.fullmatch(r"(\d{1,9})[xX, ](\d{1,9})", image_size or "")
    if image_size is not None and sides is None:
        raise InputError(f"--image-size takes a width and a height, as in 1242x375, not '{image_size}'.")
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name the file to write, such as {output / 'calibration.yaml'}.")
    size = (int(sides[1]), int(sides[2])) if sides else None
    names = parse_renames(rename)
    calibration = import_calibration(paths, output, root=root, rename=names, image_size=size, rectified=rectified)
    say(describe_calibration(calibration))
    say(f"Wrote {output}")
