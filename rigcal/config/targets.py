"""The boards of rig.yaml."""

import itertools
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    Tag,
    model_validator,
)

from rigcal.config.units import AsPair, InMetres
from rigcal.config.values import AnyCase, by_type
from rigcal.errors import suggest
from rigcal.files.schema import Schema

# OpenCV's marker dictionaries, and how many markers each holds.
DICTIONARIES = {f"DICT_{bits}X{bits}_{count}": count for bits in (4, 5, 6, 7) for count in (50, 100, 250, 1000)} | {
    "DICT_ARUCO_ORIGINAL": 1024,
    "DICT_ARUCO_MIP_36h12": 250,
    "DICT_APRILTAG_16h5": 30,
    "DICT_APRILTAG_25h9": 35,
    "DICT_APRILTAG_36h10": 2320,
    "DICT_APRILTAG_36h11": 587,
}
# A tape measure's error must not make a board smaller than its own pattern.
_MEASURING_TOLERANCE = 1.01


def dictionary_family(name: str) -> str:
    """The largest dictionary that begins with this one's markers."""
    return re.sub("_(50|100|250)$", "_1000", name)


def _dictionary(given: str) -> str:
    short = re.sub(r"^(dict_)?(apriltag_|tag)?", "", given.strip().lower())
    for name in DICTIONARIES:
        if name.lower() in (f"dict_{short}", f"dict_apriltag_{short}"):
            return name
    raise ValueError(f"there is no dictionary '{given}'. {suggest(given, DICTIONARIES)}")


def _metres(longest: float) -> AfterValidator:
    def check(length: float) -> float:
        if abs(length) > longest:
            raise ValueError(
                f"{length:g} is too large for metres; it looks like millimetres or centimetres. "
                f"Lengths are in metres unless they name a unit: write {length / 1000:g}, or {length:g} mm."
            )
        return length

    return AfterValidator(check)


Count = Annotated[int, Field(ge=2, le=200)]
Counts = Annotated[tuple[Count, Count], AsPair]
TagCount = Annotated[int, Field(ge=1, le=200)]
Dictionary = Annotated[str, AfterValidator(_dictionary)]
Length = Annotated[float, Field(ge=1e-5), _metres(1), InMetres]
Square = Annotated[
    Annotated[Length, Tag("<side>")] | Annotated[tuple[Length, Length], Tag("<sides>")],
    Discriminator(lambda given: "<sides>" if isinstance(given, list | tuple) else "<side>"),
    AsPair,
]
Extent = Annotated[PositiveFloat, _metres(10), InMetres]
PatternOffset = Annotated[float, _metres(0.5), InMetres]
Offset = Annotated[float, _metres(10), InMetres]


class BoardSpec(Schema):
    """``pattern_offset`` is the pattern's centre from the board's, x right and y up as seen from the front."""

    size: Annotated[tuple[Extent, Extent], AsPair] | None = None
    pattern_offset: tuple[PatternOffset, PatternOffset] | None = None

    @property
    def pattern_size(self) -> tuple[float, float]:
        """The width and height of the printed area."""
        raise NotImplementedError

    def _check_layout(self) -> None:
        """Raises ValueError where the keys contradict each other."""

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        self._check_layout()
        if self.size is None:
            return self
        (width, height), (across, down) = self.size, self.pattern_size
        if across <= width * _MEASURING_TOLERANCE and down <= height * _MEASURING_TOLERANCE:
            return self
        cure = "Measure the whole board in metres, and check the pattern's counts and lengths."
        if across <= height * _MEASURING_TOLERANCE and down <= width * _MEASURING_TOLERANCE:
            cure = f"Its axes look swapped: write size: [{height:g}, {width:g}]."
        raise ValueError(f"size {width:g} x {height:g} m is smaller than the pattern, {across:g} x {down:g} m. {cure}")


def _require_ids(dictionary: str, last_id: int) -> None:
    if last_id >= DICTIONARIES[dictionary]:
        raise ValueError(
            f"the board needs marker ids up to {last_id}, and {dictionary} ends at {DICTIONARIES[dictionary] - 1}. "
            "Check the counts and ids, or name a larger dictionary."
        )


class ChequeredSpec(BoardSpec):
    """``square`` is a side, or the width and height of squares that were printed oblong."""

    square: Square

    @property
    def square_sides(self) -> tuple[float, float]:
        return self.square if isinstance(self.square, tuple) else (self.square, self.square)


class ChessboardSpec(ChequeredSpec):
    type: Annotated[Literal["chessboard"], AnyCase] = "chessboard"
    inner_corners: Counts

    @model_validator(mode="before")
    @classmethod
    def _counts_corners(cls, given: Any) -> Any:
        if isinstance(given, dict) and "squares" in given:
            raise ValueError(
                "unknown key 'squares'. Give 'inner_corners', one fewer each way, and the side of a 'square'."
            )
        return given

    @property
    def pattern_size(self) -> tuple[float, float]:
        width, height = self.square_sides
        return (self.inner_corners[0] + 1) * width, (self.inner_corners[1] + 1) * height


class CharucoSpec(ChequeredSpec):
    type: Annotated[Literal["charuco"], AnyCase] = "charuco"
    squares: Counts | None = None
    inner_corners: Counts | None = None
    marker: Length
    dictionary: Dictionary
    first_id: NonNegativeInt = 0

    @property
    def square_counts(self) -> tuple[int, int]:
        if self.inner_corners:
            return self.inner_corners[0] + 1, self.inner_corners[1] + 1
        if not self.squares:
            raise ValueError("'squares' is missing. Add the number of squares across and down, as in squares: [8, 6].")
        return self.squares

    @property
    def pattern_size(self) -> tuple[float, float]:
        width, height = self.square_sides
        return self.square_counts[0] * width, self.square_counts[1] * height

    def _check_layout(self) -> None:
        if self.squares not in (None, self.square_counts):
            raise ValueError("'squares' and 'inner_corners' disagree: there is one more square each way. Keep one.")
        if min(self.square_counts) < 3:
            raise ValueError("a ChArUco board needs at least 3 squares each way. Check the counts.")
        if self.marker >= min(self.square_sides):
            raise ValueError("'marker' must be smaller than 'square', as it is printed inside one. Are they swapped?")
        _require_ids(self.dictionary, self.first_id + math.prod(self.square_counts) // 2 - 1)


class CirclesSpec(BoardSpec):
    """``circles`` counts those in one row, then the rows. ``spacing`` is from centre to centre along a row."""

    type: Annotated[Literal["circles"], AnyCase] = "circles"
    circles: Counts
    spacing: Length
    diameter: Length | None = None
    asymmetric: bool = False
    row_spacing: Length | None = None

    @property
    def row_step(self) -> float:
        return self.row_spacing or (self.spacing / 2 if self.asymmetric else self.spacing)

    @property
    def row_shift(self) -> float:
        """How far every second row is moved to the right."""
        return self.spacing / 2 if self.asymmetric else 0.0

    @property
    def nearest_neighbour(self) -> float:
        return min(self.spacing, math.hypot(self.row_shift, self.row_step), 2 * self.row_step)

    @property
    def printed_diameter(self) -> float:
        return self.diameter or self.nearest_neighbour / 2

    @property
    def pattern_size(self) -> tuple[float, float]:
        across, down = (self.circles[0] - 1) * self.spacing + self.row_shift, (self.circles[1] - 1) * self.row_step
        return across + (self.diameter or 0), down + (self.diameter or 0)

    def _check_layout(self) -> None:
        if self.printed_diameter >= self.nearest_neighbour:
            raise ValueError("circles of this 'diameter' would touch. Measure 'spacing' between centres along a row.")


class AprilGridSpec(BoardSpec):
    """Kalibr's board. ``tag`` is the side of a tag's black square, and ``gap`` the space between two tags."""

    type: Annotated[Literal["aprilgrid"], AnyCase] = "aprilgrid"
    tags: Annotated[tuple[TagCount, TagCount], AsPair]
    tag: Length
    gap: Length
    dictionary: Dictionary = "DICT_APRILTAG_36h11"
    first_id: NonNegativeInt = 0

    @property
    def pattern_size(self) -> tuple[float, float]:
        pitch = self.tag + self.gap
        return self.tags[0] * pitch + self.gap, self.tags[1] * pitch + self.gap

    def _check_layout(self) -> None:
        if self.gap >= self.tag:
            raise ValueError(
                f"'gap' is in metres, and smaller than 'tag'. If {self.gap:g} is Kalibr's tagSpacing, a share of the "
                f"tag, write gap: {self.gap * self.tag:g}."
            )
        _require_ids(self.dictionary, self.first_id + math.prod(self.tags) - 1)


class HoleSpec(Schema):
    centre: tuple[Offset, Offset]
    diameter: Annotated[PositiveFloat, _metres(3), InMetres]


class MarkerSpec(Schema):
    id: NonNegativeInt
    centre: tuple[Offset, Offset]
    size: Length


class HolesSpec(BoardSpec):
    """Centres are from the board's own, x right and y up as seen from the front. Markers are upright."""

    type: Annotated[Literal["holes"], AnyCase] = "holes"
    holes: Annotated[tuple[HoleSpec, ...], Field(max_length=200)] = ()
    dictionary: Dictionary
    markers: Annotated[tuple[MarkerSpec, ...], Field(min_length=1, max_length=200)]

    @property
    def pattern_size(self) -> tuple[float, float]:
        parts = [(hole.centre, hole.diameter) for hole in self.holes]
        parts += [(marker.centre, marker.size) for marker in self.markers]
        across, down = (max(2 * abs(centre[axis]) + width for centre, width in parts) for axis in (0, 1))
        return across, down

    def _check_layout(self) -> None:
        _require_ids(self.dictionary, max(marker.id for marker in self.markers))
        for one, other in itertools.combinations(self.markers, 2):
            if one.id == other.id:
                raise ValueError(f"two markers have the id {one.id}. Give each its own.")
            if max(abs(a - b) for a, b in zip(one.centre, other.centre, strict=True)) < (one.size + other.size) / 2:
                raise ValueError(f"markers {one.id} and {other.id} overlap. Check their centres and sizes.")
        for hole, neighbour in itertools.combinations(self.holes, 2):
            if math.dist(hole.centre, neighbour.centre) < (hole.diameter + neighbour.diameter) / 2:
                raise ValueError("two holes overlap. Check their centres and diameters.")
        for hole, marker in itertools.product(self.holes, self.markers):
            apart = [max(abs(a - b) - marker.size / 2, 0) for a, b in zip(hole.centre, marker.centre, strict=True)]
            if math.hypot(*apart) < hole.diameter / 2:
                raise ValueError(f"marker {marker.id} overlaps a hole. Check the centres, from the board's own centre.")


TargetSpec = Annotated[
    Annotated[ChessboardSpec, Tag("<chessboard>")]
    | Annotated[CharucoSpec, Tag("<charuco>")]
    | Annotated[CirclesSpec, Tag("<circles>")]
    | Annotated[AprilGridSpec, Tag("<aprilgrid>")]
    | Annotated[HolesSpec, Tag("<holes>")],
    by_type("chessboard", "charuco", "circles", "aprilgrid", "holes"),
]


def _as_list(given: Any) -> Any:
    return [] if given is None else given if isinstance(given, list | tuple) else [given]


def _look(spec: TargetSpec) -> object:
    """All that a camera can tell of a target, which leaves out its scale."""
    match spec:
        case ChessboardSpec():
            return spec.type, sorted(spec.inner_corners)
        case CirclesSpec():
            return spec.type, spec.asymmetric, spec.circles if spec.asymmetric else sorted(spec.circles)
        case CharucoSpec():
            return spec.type, dictionary_family(spec.dictionary), spec.first_id, spec.square_counts[0]
        case AprilGridSpec():
            return spec.type, dictionary_family(spec.dictionary), spec.first_id, spec.tags[0]
    return spec.type, dictionary_family(spec.dictionary), sorted(marker.id for marker in spec.markers)


def _told_apart(specs: tuple[TargetSpec, ...]) -> tuple[TargetSpec, ...]:
    for (first, one), (second, other) in itertools.combinations(enumerate(specs, 1), 2):
        if _look(one) == _look(other):
            raise ValueError(
                f"targets {first} and {second} look the same to a camera. "
                "Use boards with different counts, dictionaries or ids, or list only one."
            )
    return specs


# One target, or a list of them.
Targets = Annotated[tuple[TargetSpec, ...], BeforeValidator(_as_list), AfterValidator(_told_apart)]
