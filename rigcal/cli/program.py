"""Gathers the commands, and turns errors into messages and exit codes."""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Annotated, Any

import typer

from rigcal.cli import commands
from rigcal.cli.console import BAD_INPUT, INTERRUPTED, UNTRUSTWORTHY, complain, logging_stages, showing_progress
from rigcal.errors import RigcalError, UntrustworthyError, missing_library

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


_Verbose = Annotated[bool, typer.Option("--verbose", help="Log each stage, and print every note.")]
# --verbose may also stand before the command's name.
_asked = {"verbose": False}


def _show_version(asked: bool) -> None:
    if asked:
        from rigcal import __version__

        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _rigcal(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
    verbose: _Verbose = False,
) -> None:
    """Calibrate a vehicle's cameras and LiDARs.

    Exit codes: 0 done, 2 bad input, 3 it ran and the result is not to be trusted.

    Example: rigcal calibrate rig.yaml -o out
    """
    _asked["verbose"] = verbose


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*args: Any, verbose: bool = False, **kwargs: Any) -> None:
        try:
            with showing_progress(), logging_stages(verbose or _asked["verbose"]):
                command(*args, **kwargs)
        except ImportError as error:
            if (message := missing_library(error)) is None:
                raise
            complain(message)
            raise typer.Exit(BAD_INPUT) from None
        except (RigcalError, OSError) as error:
            complain(str(error))
            raise typer.Exit(UNTRUSTWORTHY if isinstance(error, UntrustworthyError) else BAD_INPUT) from None
        except KeyboardInterrupt:
            complain("Interrupted. No file is left half written.")
            raise typer.Exit(INTERRUPTED) from None

    signature = inspect.signature(command, eval_str=True)
    option = inspect.Parameter("verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_Verbose)
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), option])  # type: ignore[attr-defined]
    run.__annotations__ = {**command.__annotations__, "verbose": _Verbose}
    return run


for _module in pkgutil.iter_modules(commands.__path__):
    # A trailing underscore keeps a module's name clear of Python's keywords.
    app.command(_module.name.rstrip("_"))(
        _guarded(importlib.import_module(f"{commands.__name__}.{_module.name}").command)
    )
