"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

RigFile = Annotated[Path, typer.Argument(metavar="RIG", help="The rig.yaml that lists the sensors and their data.")]
CalibrationFile = Annotated[Path, typer.Argument(metavar="CALIBRATION", help="A calibration.yaml.")]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")]
Cache = Annotated[bool, typer.Option(help="Keep the detections, and reuse those of unchanged images and scans.")]
Seconds = Annotated[float | None, typer.Option(help="Stop after this long, rather than at Ctrl-C.")]
Host = Annotated[str, typer.Option(help="Serve the page at this address of the computer, as for a phone.")]
Port = Annotated[int, typer.Option(help="Serve the page at this port. 0 is any that is free.")]
