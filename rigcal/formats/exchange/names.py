"""Frame names in formats that restrict them, and numbers as text."""

import html
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rigcal.errors import InputError

# A writer's result: the content of each file, by its path within the output folder.
Files = dict[str, str | bytes]
NOT_IN_XML = "[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
_LONGEST_IDENTIFIER = 80

Value = TypeVar("Value")


def rekeyed(values: Mapping[str, Value], names: Mapping[str, str]) -> dict[str, Value]:
    """A frame may take the name of a navigation sensor, which is no frame; the frame's value is then the one kept."""
    taken = {names[name] for name in values if name in names}
    return {names.get(name, name): value for name, value in values.items() if name in names or name not in taken}


def refuse_names(frames: Iterable[str], pattern: str, where: str) -> None:
    for frame in frames:
        if found := re.search(pattern, frame):
            raise InputError(f"The frame {frame!r} cannot have {found[0]!r} there in {where}. Use --rename OLD=NEW.")


def identifiers(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """For each name, one that suits files, nodes and topics, and differs from the others in more than letter case."""
    used, chosen = set(taken), {}
    for name in names:
        stem = re.sub("[^A-Za-z0-9]+", "_", name).strip("_")[:_LONGEST_IDENTIFIER]
        stem = stem if stem[:1].isalpha() else f"frame_{stem}".rstrip("_")
        candidate, count = stem, 1
        while candidate.lower() in used:
            count += 1
            candidate = f"{stem}_{count}"
        used.add(candidate.lower())
        chosen[name] = candidate
    return chosen


def xml_quoted(text: str) -> str:
    return '"' + html.escape(text).replace("&#x27;", "&apos;") + '"'


def words(values: ArrayLike) -> list[str]:
    """The shortest texts that read back as the same numbers."""
    return [repr(value + 0.0) for value in np.ravel(values).astype(float).tolist()]
