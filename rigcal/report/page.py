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
class Section:
    """A string among the blocks is a paragraph. Pictures that follow each other share a row, unless they are wide.

    A ``folded`` section shows only its title until it is opened.
    """

    title: str
    blocks: Sequence[str | Table | Picture | Scene]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """The verdict, with what to do next, comes first. ``figures`` go to report.json beside it."""

    title: str
    verdict: Verdict
    sections: Sequence[Section]
    figures: Mapping[str, Any] = field(default_factory=dict)
