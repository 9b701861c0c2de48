"""Checking a document against its schema, with errors that a person can act on."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from rigcal.errors import InputError, suggest


class Schema(BaseModel):
    """Keys match in any letter case; an unknown one is an error that suggests the nearest."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        values = {}
        for key, value in given.items():
            name = str(key).strip().lower()
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(name, cls.model_fields)}")
            if name in values:
                raise ValueError(f"'{key}' is given twice. Keep one.")
            values[name] = value
        return values


Document = TypeVar("Document", bound=BaseModel)


def validate(schema: type[Document], content: Any, where: object, context: dict[str, Any] | None = None) -> Document:
    if not isinstance(content, dict):
        raise InputError(f"{where}: expected keys and values. Check that this is the right file, and not empty.")
    try:
        return schema.model_validate(content, context=context)
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem) for problem in error.errors()[:5])
        raise InputError("\n".join(f"{where}: {problem}" for problem in problems)) from None


def _describe(problem: Any) -> str:
    # Labels in angle brackets are the tags of unions, not keys that the user wrote.
    place = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("<"))
    if problem["type"] == "missing":
        return f"'{place}' is missing. Add it."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    else:
        given = problem["input"]
        message = f"{problem['msg']}, not {str(given)[:60]!r}."
        if problem["type"] == "float_parsing" and "," in str(given):
            message += " Write decimals with a point."
    return f"{place}: {message}" if place else message
