"""Options that the stereo commands share."""

from typing import Annotated, Literal

import typer

Cameras = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="FIRST SECOND",
        help="The pair; by default left and right of two that look one way. Name one that may have moved second.",
    ),
]
Features = Annotated[Literal["orb", "sift"], typer.Option(help="How points are matched; sift is ten times slower.")]
