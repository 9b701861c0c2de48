"""report.html, one offline file, and report.json."""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rigcal.files.atomic import write_text
from rigcal.report.page import Page


def write_report(page: Page, folder: Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rigcal.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(base64=_base64, cell=_cell, runs=_runs)
    verdict = {"level": page.verdict.level, "findings": [asdict(finding) for finding in page.verdict.worst_first]}
    write_text(folder / "report.html", environment.get_template("page.html").render(page=page))
    write_text(folder / "report.json", json.dumps(_plain({"verdict": verdict, **page.figures}), indent=1) + "\n")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _runs(blocks: list[Any]) -> list[tuple[str, list[Any]]]:
    return [(kind, list(run)) for kind, run in groupby(blocks, lambda block: type(block).__name__)]


def _cell(value: Any) -> str:
    value = _plain(value)
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def _plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
