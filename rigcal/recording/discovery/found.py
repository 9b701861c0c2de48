"""A sensor that was found, and a name for it; or something that was passed over."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

Kind = Literal["lidar", "camera", "navigation", "imu", "gnss"]
_NAMES_SHOWN = 3

# Words that say what the data is, and not which sensor it is from.
_PLAIN_WORD = re.compile(
    "(image|img|frame|pose|view|scan|pcd|(point)?cloud|point|packet|sensor)s?"
    "|raw|rect|compressed|colou?r|mono|data|fix|ply|sensing|node|full"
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
    # Its own files, where it lies in no bag or capture.
    files: Sequence[Path] = ()
    # Files that its folder's layout says hold its intrinsics.
    calibrations: Sequence[Path] = ()


@dataclass(frozen=True)
class PassedOver:
    """``what`` names files, a folder or a bag's topic. ``reason`` says why it is not used, and any cure."""

    what: str
    reason: str
    files: Sequence[Path] = ()

    @classmethod
    def of(cls, files: Sequence[Path], reason: str) -> Self:
        if len(files) > _NAMES_SHOWN:
            return cls(f"{files[0]} and {len(files) - 1} more", reason, files)
        return cls(", ".join(map(str, files)), reason, files)


Entry = Found | PassedOver


def name_from(text: str, kind: Kind) -> str:
    """``/left/image_raw`` gives ``left``, ``image_00`` gives ``camera_00``, and ``images`` gives ``camera``."""
    words = [word for word in re.findall(r"[^\W_]+", text.lower()) if not _PLAIN_WORD.fullmatch(word)]
    return "_".join(words if words and not words[0].isdigit() else [kind, *words])
