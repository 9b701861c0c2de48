"""The program's entry. It imports next to nothing before it is ready for Ctrl-C."""

import gc
import signal
import sys

_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    pressed = False

    def interrupt(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def report_ignored(ignored: "sys.UnraisableHookArgs") -> None:
        # Python drops an exception that is raised in a finaliser, and every import runs some.
        if ignored.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(ignored)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = report_ignored
    try:
        from rigcal.cli.program import app

        app(prog_name="rigcal")
    except (KeyboardInterrupt, Exception):
        # A library that is loading may turn the KeyboardInterrupt into an error of its own.
        if not pressed:
            raise
        sys.stderr.write("error: Interrupted.\n")
        sys.exit(_INTERRUPTED)
    finally:
        # Python still runs code as it shuts down.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        # That would include a search for garbage among all that scipy and pydantic hold, which takes 0.1 s.
        # velodyne-decoder needs that search: without it, nanobind prints a page about leaked objects.
        if "velodyne_decoder" not in sys.modules:
            gc.freeze()


def __getattr__(name: str) -> object:
    """``app`` is the Typer application, loaded on first use."""
    if name != "app":
        raise AttributeError(name)
    from rigcal.cli.program import app

    return app
