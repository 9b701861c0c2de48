"""Options that monitor and refine share."""

from typing import Annotated, Literal

import typer

Cameras = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="FIRST SECOND",
        help="The pair, with the one that may have moved second; by default left and right of two that look one way.",
    ),
]
Features = Annotated[Literal["orb", "sift"], typer.Option(help="How points are matched; sift is ten times slower.")]
