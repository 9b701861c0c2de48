from pathlib import Path
from typing import Annotated

import typer


def command(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A cloud, a folder of clouds, or a calibration.yaml.")],
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw this calibration's frames too.")
    ] = None,
    frame: Annotated[
        str | None, typer.Option(metavar="NAME", help="The frame that the clouds are in; by default the first LiDAR's.")
    ] = None,
    screenshot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the first view here, and exit.")] = None,
) -> None:
    """Show clouds and the frame tree in a window.

    Drag to turn and scroll to zoom. N and B step through a folder's clouds, and Q closes the window.

    Example: rigcal view clouds --calibration calibration.yaml
    """
    from rigcal.workflows.view import view

    view(path, calibration=calibration, frame=frame, screenshot=screenshot)
