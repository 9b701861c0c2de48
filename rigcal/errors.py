"""What rigcal raises and warns."""

import difflib
import traceback
import warnings
from collections.abc import Collection, Iterable


class RigcalError(Exception):
    """The base of every error that rigcal raises on purpose."""


class InputError(RigcalError, ValueError):
    """Bad input. The message names the file, the cause and the cure. Commands exit with 2."""


class UntrustworthyError(RigcalError):
    """The work ran, and its result is not to be trusted. Commands exit with 3."""


class RigcalWarning(UserWarning):
    """Something was skipped or assumed, and the work went on."""


def warn(message: str) -> None:
    warnings.warn(message, RigcalWarning, stacklevel=2)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points at the nearest known name, or lists them all."""
    names = sorted(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"Did you mean '{by_lower[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(names)}."


def require_choice(what: str, given: str, choices: Collection[str]) -> None:
    if given not in choices:
        raise InputError(f"There is no {what} '{given}'. {suggest(str(given), choices)}")


def missing_library(error: ImportError) -> str | None:
    """The cause and the cure, if it was OpenCV that failed to import. Its wheels overwrite each other."""
    if error.name == "rigcal":
        return str(error)
    frames = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if not any(name.partition(".")[0] == "cv2" for name in [error.name or "", *frames]):
        return None
    return (
        f"OpenCV cannot be imported: {error}. Remove every OpenCV wheel, with `pip uninstall opencv-python "
        "opencv-contrib-python opencv-python-headless opencv-contrib-python-headless`, and then run "
        "`pip install opencv-contrib-python-headless`, which needs no system library."
    )
