import math
from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.console import say


def command(
    first: Annotated[Path, typer.Argument(metavar="A", help="A calibration.yaml.")],
    second: Annotated[Path, typer.Argument(metavar="B", help="Another one.")],
) -> None:
    """Show how two calibrations differ, in degrees, millimetres and pixels.

    Example: rigcal diff march/calibration.yaml april/calibration.yaml
    """
    from rigcal.workflows.diff import diff

    change = diff(first, second)
    for frame, (angle, distance) in change.poses.items():
        say(f"{frame} in {change.root}: {math.degrees(angle):.3f} deg, {1e3 * distance:.1f} mm")
    for (camera, frame), (near, far) in change.pixels.items():
        subject = f"intrinsics of {camera}" if frame == camera else f"points of {frame} in {camera}"
        say(f"{subject}: {near:.2f} px at 10 m, {far:.2f} px at 50 m")
    for name, metres in change.range_offsets.items():
        say(f"range offset of {name}: {1e3 * metres:+.1f} mm")
    for name, seconds in change.time_offsets.items():
        say(f"time offset of {name}: {1e3 * seconds:+.1f} ms")
    for path, frames in ((first, change.only_in_first), (second, change.only_in_second)):
        if frames:
            say(f"only in {path}: {', '.join(frames)}")
