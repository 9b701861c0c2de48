"""A sensor that was found, and a name for it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Kind = Literal["lidar", "camera", "navigation"]

# Words that say what the data is, and not which sensor it is from.
_PLAIN_WORD = re.compile(
    "(image|img|frame|pose|view|scan|pcd|(point)?cloud|point|packet|sensor)s?"
    "|raw|rect|compressed|colou?r|mono|data|ply|sensing|node|full"
)


@dataclass
class Found:
    """``keys`` are those of rig.yaml beside ``type`` and ``data``."""

    kind: Kind
    name: str
    data: Path
    description: str
    keys: dict[str, Any] = field(default_factory=dict)
    # The names of its samples, where it could use a timestamps file.
    untimed: Sequence[str] = ()


def name_from(text: str, kind: Kind) -> str:
    """``/left/image_raw`` gives ``left``, ``image_00`` gives ``camera_00``, and ``images`` gives ``camera``."""
    words = [word for word in re.findall(r"[^\W_]+", text.lower()) if not _PLAIN_WORD.fullmatch(word)]
    return "_".join(words if words and not words[0].isdigit() else [kind, *words])
