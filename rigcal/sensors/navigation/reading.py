"""How a motion sensor's log was read, for the report and for advice."""

import logging
from dataclasses import dataclass, field

_log = logging.getLogger("rigcal")


@dataclass
class Reading:
    """A reader fills it in.

    ``columns`` says how each was taken, by its heading or number, and ``sources`` gives that label for each name that
    was read. ``skipped`` has a count and a place for each reason. ``notes`` are what was assumed.

    ``convergences`` is None unless the positions are on a map grid that nothing names. It then holds the angles that
    the grid's north may well be from true north, in radians.
    """

    columns: dict[str, str] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, tuple[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    convergences: tuple[float, ...] | None = None

    def log(self, where: object) -> None:
        for label, meaning in self.columns.items():
            _log.info("%s: column %s: %s", where, label, meaning)
        for note in self.notes:
            _log.info("%s: %s", where, note)
