"""Kinds of value that recur in rig.yaml."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, InstanceOf, PlainSerializer, Tag, ValidationInfo

from rigcal.config.units import Degrees, Metres
from rigcal.files.in_memory import InMemory
from rigcal.files.schema import Schema
from rigcal.geometry.transform import Transform


def _beside_rig(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    if "\\" in str(path) and not (folder / path).exists():
        path = Path(str(path).replace("\\", "/"))
    return folder / (Path.home() / path.relative_to("~") if path.parts[:1] == ("~",) else path)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


RigPath = Annotated[Path, AfterValidator(_beside_rig)]
InMemoryValue = Annotated[InstanceOf[InMemory], PlainSerializer(str, when_used="json"), Tag("<memory>")]
PathOrValue = Annotated[
    Annotated[RigPath, Tag("<file>")] | InMemoryValue,
    Discriminator(lambda given: "<memory>" if isinstance(given, InMemory) else "<file>"),
]
AnyCase = BeforeValidator(_lower)


def by_type(*types: str) -> Discriminator:
    """Chooses among schemas tagged ``<type>`` by the ``type`` key, in any letter case."""

    def tag(given: Any) -> str:
        keys = given if isinstance(given, Mapping) else getattr(given, "__dict__", {})
        return next((f"<{_lower(value)}>" for key, value in keys.items() if _lower(key) == "type"), "")

    return Discriminator(tag, custom_error_type="type", custom_error_message=f"needs a type from {', '.join(types)}")


class PoseSpec(Schema):
    translation: tuple[Metres, Metres, Metres] = (0, 0, 0)
    rpy_deg: tuple[Degrees, Degrees, Degrees] = (0, 0, 0)

    @property
    def transform(self) -> Transform:
        return Transform.from_rpy(np.radians(self.rpy_deg), self.translation)
