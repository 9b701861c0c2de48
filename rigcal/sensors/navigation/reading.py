"""How a motion sensor's log was read, for the report and for advice."""

import json
import logging
import re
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

    def with_labels(self, advice: str) -> str:
        """Each name such as <qx> becomes the heading or the number of the column that was read as that."""
        return re.sub(r"<(\w+)>", lambda name: as_yaml(self.sources.get(name[1], name[1])), advice)

    def log(self, where: object) -> None:
        for label, meaning in self.columns.items():
            _log.info("%s: column %s: %s", where, label, meaning)
        for note in self.notes:
            _log.info("%s: %s", where, note)


def as_yaml(label: str) -> str:
    """A heading, as it may stand in a line of rig.yaml."""
    return label if re.fullmatch(r"\w+", label) else json.dumps(label)
