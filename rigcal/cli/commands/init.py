import shlex
from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.arguments import OutputFolder
from rigcal.cli.console import say


def command(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A folder of recordings, a bag or a capture.")],
    output: OutputFolder = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace a rig.yaml that is already there.")] = False,
) -> None:
    """Write a rig.yaml for the sensors in a folder or bag.

    Example: rigcal init drive.bag
    """
    from rigcal.workflows.init import init

    result = init(path, output, force=force)
    for name, description in result.sensors.items():
        say(f"{name}: {description}")
    say(f"Wrote {result.rig}. Fill in its 'target', then run: rigcal calibrate {shlex.quote(str(result.rig))} -o out")
