import shlex
from pathlib import Path
from typing import Annotated

import typer

from rigcal.cli.arguments import OutputFolder
from rigcal.cli.console import say

_MAX_LISTED = 40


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
    for what, reason in list(result.passed_over.items())[:_MAX_LISTED]:
        say(f"Passed over {what}: {reason}.")
    if len(result.passed_over) > _MAX_LISTED:
        say(f"Passed over {len(result.passed_over) - _MAX_LISTED} more. Run init on a folder further down to see them.")
    say(f"Wrote {result.rig}. For views of a board, fill in its 'target'.")
    say(f"Then run: rigcal calibrate {shlex.quote(str(result.rig))} -o out")
