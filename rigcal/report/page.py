"""What a report is made of. Every command builds one of these; one template renders them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rigcal.verdict import Verdict


@dataclass(frozen=True)
class Picture:
    content: bytes
    media_type: str
    caption: str
    wide: bool = False


@dataclass(frozen=True)
class Table:
    """Each heading names its unit. A cell is text, a number, or None for a dash."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""


@dataclass(frozen=True)
class Scene:
    """A 3D view that the mouse can turn. ``content`` is what scene.js draws."""

    content: Mapping[str, Any]
    caption: str


@dataclass(frozen=True)
class Flip:
    """Small pictures in a grid. ``states`` has one set of them by its label, or two that a click flips between."""

    states: Mapping[str, Sequence[Picture]]
    caption: str


Block = str | Table | Picture | Scene | Flip


@dataclass(frozen=True)
class Answer:
    """A few labelled figures that stand beside the verdict."""

    title: str
    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Section:
    """A string among the blocks is a paragraph. Pictures that follow each other share a row, unless they are wide.

    A ``folded`` section shows only its title until it is opened.
    """

    title: str
    blocks: Sequence[Block]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """The verdict and the ``answers`` come first. ``figures`` go to report.json beside it."""

    title: str
    verdict: Verdict
    sections: Sequence[Section]
    figures: Mapping[str, Any] = field(default_factory=dict)
    answers: Sequence[Answer] = ()
