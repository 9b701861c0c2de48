"""The --rename option of export and import."""

from typing import Annotated

import typer

from rigcal.errors import InputError

Renames = Annotated[list[str] | None, typer.Option(metavar="OLD=NEW", help="Rename a frame. Repeat it for more.")]
Root = Annotated[str | None, typer.Option(metavar="FRAME", help="The top of the frame tree.")]


def parse_renames(given: list[str] | None) -> dict[str, str]:
    names: dict[str, str] = {}
    for pair in given or ():
        old, equals, new = pair.rpartition("=")
        if not (old and equals and new) or old in names:
            raise InputError(f"--rename takes OLD=NEW, once for each frame, not '{pair}'.")
        names[old] = new
    return names
