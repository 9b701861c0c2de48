"""YAML read within limits, and written so that it reads well and text stays text."""

import re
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


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _represent_list(dumper: yaml.SafeDumper, items: Any) -> yaml.Node:
    items = items.tolist() if isinstance(items, np.ndarray) else items
    on_one_line = all(isinstance(item, int | float | np.number) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=on_one_line)


_Loader.add_implicit_resolver(_FLOAT_TAG, _EXPONENT, list("-+.0123456789"))
_Loader.add_multi_constructor("tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True))
_Dumper.add_implicit_resolver(_FLOAT_TAG, _EXPONENT, list("-+.0123456789"))
for _scalar in (np.floating, np.integer, np.bool_, np.str_):
    _Dumper.add_multi_representer(_scalar, lambda dumper, value: dumper.represent_data(value.item()))
for _kind in (list, tuple, np.ndarray):
    _Dumper.add_representer(_kind, _represent_list)


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path)


def parse_yaml(text: str, where: object) -> Any:
    """Parse YAML, OpenCV's dialect included; its matrices arrive as mappings of rows, cols, dt and data."""
    text = re.sub(r"(?m)^%YAML[: ]1\.\d", "", text, count=1)
    try:
        _check_size(text, where)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{where}{line}: not valid YAML: {error.problem}. Check the brackets and quotes, and indent with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{where}: not valid YAML: {error}. Check that this is the right file.") from None


def _check_size(text: str, where: object) -> None:
    """Count nodes as they would be with every alias expanded, without expanding any."""
    cure = "Write the values out plainly."
    nodes = 0
    anchor_sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, nodes))
            anchor_sizes[event.anchor] = MAX_YAML_NODES  # an alias inside its own anchor never ends
            nodes += 1
            require_within(where, "levels of nesting", len(open_collections), MAX_YAML_DEPTH, cure)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_collections.pop()
            anchor_sizes[anchor] = nodes - start
        elif isinstance(event, yaml.AliasEvent):
            nodes += anchor_sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            nodes += 1
        require_within(where, "YAML values, with aliases expanded,", nodes, MAX_YAML_NODES, cure)


def dump_yaml(document: Any) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)
