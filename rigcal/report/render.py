"""report.html, one offline file, and report.json."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from rigcal.files.atomic import write_text
from rigcal.report.page import Page, Scene

# A longer table folds away.
MAX_OPEN_ROWS = 12


def write_report(page: Page, folder: Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rigcal.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(base64=_base64, cell=_cell, runs=_runs, json=_json, prose=_prose, unbroken=_unbroken)
    environment.globals.update(max_open_rows=MAX_OPEN_ROWS)
    verdict = {"level": page.verdict.level, "findings": [asdict(finding) for finding in page.verdict.worst_first]}
    write_text(folder / "report.html", environment.get_template("page.html").render(page=page, **_script(page)))
    write_text(folder / "report.json", json.dumps(_plain({"verdict": verdict, **page.figures}), indent=1) + "\n")


def _script(page: Page) -> dict[str, Any]:
    """The page's policy lets only this very script run, so no name from a user's file can become one."""
    if not any(isinstance(block, Scene) for section in page.sections for block in section.blocks):
        return {}
    script = files("rigcal.report").joinpath("scene.js").read_text(encoding="utf-8")
    return {"script": script, "script_hash": _base64(hashlib.sha256(script.encode()).digest())}


def _prose(text: str) -> Markup:
    """Backticks mark code, as in the console. All else is escaped first, so a name stays text."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _unbroken(text: str) -> str:
    """No line breaks between a number and its sign or unit."""
    return re.sub(r"(?<=±) |(?<=\d) (?=(?:m|mm|ms|px)\b)", "\N{NO-BREAK SPACE}", text)


def _json(content: Any) -> str:
    return json.dumps(_plain(content), separators=(",", ":"))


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
