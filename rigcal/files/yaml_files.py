"""YAML read within limits, and written so that it reads well and text stays text."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rigcal.errors import InputError
from rigcal.files.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_NODES, require_within
from rigcal.files.text import read_text

_FLOAT_TAG = "tag:yaml.org,2002:float"
# YAML 1.1 reads 1e-3 as text; people and most programs mean a number.
_EXPONENT = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
# A value that starts with a wildcard or another reserved sign, or is a glob with brackets.
_NEEDS_QUOTES = re.compile(r":\s+([*@%`][^,}#]*|[^\s,{}'\"]*\[[^\s,\]]*\][^\s,}]+|[^\s,{}'\"]*\?[^\s,}]*)")
# The search for one takes quadratic time, so it reads only this many characters of a line.
MAX_SEARCHED = 500
_USUAL_CURE = "Check the brackets and quotes, and indent with spaces."
_PLAIN_CURE = "Write the values out plainly."


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _NamesLoader(_Loader):
    """Keeps ``no``, ``01`` and ``2024-01-05`` as text in keys, and in the values of ``text_keys``."""

    text_keys: Collection[str] = ()

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        for key, value in node.value:
            for scalar in (key, value) if str(key.value).lower() in self.text_keys else (key,):
                if isinstance(scalar, yaml.ScalarNode) and not scalar.tag.endswith((":null", ":merge")):
                    scalar.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _construct_integer(loader: Any, node: yaml.ScalarNode) -> int | str:
    """YAML 1.1 reads 045 as octal and 8:5 in base 60, which nobody here means."""
    digits = node.value.replace("_", "")
    if digits.lstrip("+-").isdecimal():
        return int(digits)
    return node.value if ":" in digits else loader.construct_yaml_int(node)


def _represent_list(dumper: yaml.SafeDumper, items: Any) -> yaml.Node:
    items = items.tolist() if isinstance(items, np.ndarray) else items
    on_one_line = all(isinstance(item, int | float | np.number) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=on_one_line)


_Loader.add_implicit_resolver(_FLOAT_TAG, _EXPONENT, list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", _construct_integer)
_Loader.add_multi_constructor("tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True))
_Dumper.add_implicit_resolver(_FLOAT_TAG, _EXPONENT, list("-+.0123456789"))
for _scalar in (np.floating, np.integer, np.bool_, np.str_):
    _Dumper.add_multi_representer(_scalar, lambda dumper, value: dumper.represent_data(value.item()))
for _kind in (list, tuple, np.ndarray):
    _Dumper.add_representer(_kind, _represent_list)


def read_yaml(path: Path, text_keys: Collection[str] = ()) -> Any:
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path, text_keys)


def parse_yaml(text: str, where: object, text_keys: Collection[str] = ()) -> Any:
    """Parse YAML, OpenCV's dialect included; its matrices arrive as mappings of rows, cols, dt and data."""
    text = _tidied(text)
    loader = type("Loader", (_NamesLoader,), {"text_keys": text_keys}) if text_keys else _Loader
    try:
        _check_size(text, where)
        _check_commas(text, where)
        return yaml.load(text, loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):
            # Newer builds of libyaml stop at a depth of their own, while they look ahead of the events that we count.
            raise InputError(
                f"{where}: it has more levels of nesting than the limit of {MAX_YAML_DEPTH}. {_PLAIN_CURE}"
            ) from None
        mark = error.problem_mark
        line, cure = (f", line {mark.line + 1}", _cure(text, mark.line)) if mark else ("", _USUAL_CURE)
        raise InputError(f"{where}{line}: not valid YAML: {error.problem}. {cure}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{where}: not valid YAML: {error}. Check that this is the right file.") from None


def _cure(text: str, line_index: int) -> str:
    line = "".join(text.split("\n")[line_index : line_index + 1])[:MAX_SEARCHED]
    if path := _NEEDS_QUOTES.search(line):
        return f"YAML takes a sign in this value for its own. Put it in quotes: '{path[1].strip()}'"
    if re.search(r'"[^"]*\\', line):
        return "Inside double quotes a backslash starts an escape. Use single quotes, or forward slashes."
    return _USUAL_CURE


def _tidied(text: str) -> str:
    """Less what editors and pasting add. Lines keep their numbers."""
    text = re.sub(r"(?m)^(%YAML[: ]1\.\d|```.*)", "", text)
    text = re.sub(r"(?m)(^|:)\xa0+", lambda match: match[0].replace("\xa0", " "), text)
    # A title: a first line that starts with a word, and is no key.
    text = re.sub(r"\A(\n*)[^\W\d_][^:\n]*(?=\n+[\w#])", r"\1", text)
    # The space that is left of '# ' where the first key was uncommented.
    if re.search(r"(?m)^\w+:", text):
        text = re.sub(r"\A((?:(?:#.*)?\n)*) (?=\w+:)", r"\1", text)
    if not re.search(r"(?m)^ +[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda match: "  " * len(match[0]), text)
    return text


def _check_commas(text: str, where: object) -> None:
    """``[0,85, 0,61]`` and ``{fx: 652,9}`` are valid YAML, and not what their writer meant."""
    for match in re.finditer(r"\[[-+\d,; ]+\]|:\s+-?\d+,\d+(?=[,; ]*(\}|[a-zA-Z_]+:))", text):
        numbers = re.split(r"[,;]? +|;", match[0].strip("[]: "))
        in_list = match[0].startswith("[")
        split = any("," in number for number in numbers) and all(number.count(",") < 2 for number in numbers)
        line_start = text.rfind("\n", 0, match.start()) + 1
        quoted = re.search(r"[#\"']", text[max(line_start, match.start() - 200) : match.start()])
        if split and (len(numbers) > 1 or not in_list) and not quoted:
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{where}, line {line}: {match[0].strip(': ')[:60]} seems to have decimal commas. Write decimals with "
                "a point, and a space after each comma of a list."
            )


def _check_size(text: str, where: object) -> None:
    """Count nodes as they would be with every alias expanded, without expanding any."""
    nodes = 0
    anchor_sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, nodes))
            anchor_sizes[event.anchor] = MAX_YAML_NODES  # an alias inside its own anchor never ends
            nodes += 1
            require_within(where, "levels of nesting", len(open_collections), MAX_YAML_DEPTH, _PLAIN_CURE)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_collections.pop()
            anchor_sizes[anchor] = nodes - start
        elif isinstance(event, yaml.AliasEvent):
            nodes += anchor_sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            nodes += 1
        require_within(where, "YAML values, with aliases expanded,", nodes, MAX_YAML_NODES, _PLAIN_CURE)


def dump_yaml(document: Any) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)


def dump_inline(value: Any) -> str:
    """A text, a number or a list of numbers, on one line. Any text but a plain word stands in double quotes."""
    style = '"' if isinstance(value, str) and not re.fullmatch(r"[A-Za-z/][\w/]*", value, re.ASCII) else None
    text = yaml.dump(value, Dumper=_Dumper, default_style=style, allow_unicode=True, width=MAX_YAML_BYTES)
    return text.removesuffix("...\n").strip()
