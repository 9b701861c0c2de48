"""What the commands print."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from rigcal.errors import RigcalWarning
from rigcal.progress import listening
from rigcal.verdict import Verdict

BAD_INPUT = 2
UNTRUSTWORTHY = 3
INTERRUPTED = 130

# A name from a file must not steer the terminal.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def _plain(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str) -> None:
    typer.echo(_plain(text), file=sys.stdout)


def announce_page(url: str) -> None:
    say(f"Page: {url}")


def complain(text: str, kind: str = "error") -> None:
    typer.echo(f"{kind}: {_plain(text)}", file=sys.stderr)


def conclude(verdict: Verdict, sensors: str = "") -> None:
    """Print the verdict with its reasons and what to do next, and exit with 3 if it is untrustworthy.

    Where the lines of ``sensors`` give the result, the notes are left to the report and to --verbose.
    """
    shown = [finding for finding in verdict.worst_first if not sensors or finding.severity != "note"]
    for finding in verdict.findings:
        if finding not in shown:
            logging.getLogger("rigcal").info("%s", finding)
    say(f"Verdict: {verdict.level}")
    for finding in shown:
        say(f"  {finding.severity}: {finding.message}")
    if sensors:
        say(sensors)
    advised = shown or [finding for finding in verdict.findings if finding.code == "usable"]
    for step in dict.fromkeys(finding.advice for finding in advised if finding.advice):
        say(f"Next: {step}")
    if not verdict.trusted:
        raise typer.Exit(UNTRUSTWORTHY)


class _StageLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(record.getMessage(), record.levelname.lower())


@contextmanager
def logging_stages(verbose: bool) -> Iterator[None]:
    log, handler = logging.getLogger("rigcal"), _StageLines()
    level = log.level
    if verbose:
        log.setLevel(logging.INFO)
        log.addHandler(handler)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Draw the library's progress as bars, and print its warnings as plain lines."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty())
    tasks: dict[str, TaskID] = {}

    def advance(label: str, done: int, total: int | None) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(_plain(label), total=total)
            bars.start()
        bars.update(tasks[label], completed=done, total=total)
        if bars.finished and bars.live.is_started:
            bars.stop()
            for task in tasks.values():
                bars.remove_task(task)
            tasks.clear()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        complain(str(message), "warning")

    with warnings.catch_warnings(), listening(advance):
        warnings.simplefilter("default", RigcalWarning)
        warnings.showwarning = show_warning
        try:
            yield
        finally:
            if bars.live.is_started:
                bars.stop()
