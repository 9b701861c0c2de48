"""The boards of rig.yaml."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from rigcal.config.values import AnyCase
from rigcal.files.schema import Schema

Count = Annotated[int, Field(ge=2, le=200)]


class ChessboardSpec(Schema):
    type: Annotated[Literal["chessboard"], AnyCase] = "chessboard"
    inner_corners: tuple[Count, Count]
    square: PositiveFloat
    size: tuple[PositiveFloat, PositiveFloat] | None = None


TargetSpec = ChessboardSpec
