"""What a file's name says: a time, or a number."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median

# Unix times from 2001 to 2096: whole seconds and a fraction, or a count of milli-, micro- or nanoseconds.
_UNIX = re.compile(
    r"(?<!\d)(?P<seconds>[1-3]\d{9})(?:[.,](?P<decimals>\d{1,9})|[_-]?(?P<digits>(?:\d{3}){1,3}))?(?!\d)", re.ASCII
)
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_T ]{0,3}| at )(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)"
    r"(?:[.,](?P<decimals>\d{1,9})|[_-]?(?P<digits>(?:\d{3}){1,3}))?(?!\d)",
    re.ASCII,
)
# Samples closer than this carry a counter behind the session's start, not a fraction of a second.
_SHORTEST_PERIOD = 0.003


def stem(name: str) -> str:
    return re.sub(r"(\.pcd)?\.[a-z][a-z0-9]{1,4}$", "", name, flags=re.IGNORECASE)


def time_in(text: str) -> float | None:
    """Unix seconds. A date is taken as UTC."""
    match = _UNIX.search(text) or _DATE.search(text)
    if match is None:
        return None
    fraction = float(f"0.{match['decimals'] or match['digits'] or 0}")
    if match.re is _UNIX:
        return int(match["seconds"]) + fraction
    try:
        return (
            datetime.strptime(" ".join(match.groups()[:6]), "%Y %m %d %H %M %S").replace(tzinfo=UTC).timestamp()
            + fraction
        )
    except ValueError:
        return None


def times_in_names(names: Sequence[str]) -> list[float | None]:
    """Each name's time; all None unless most names have one, and the times tell them apart."""
    times = [time_in(name.rpartition("/")[2]) or time_in(name) for name in names]
    known = sorted(time for time in times if time is not None)
    steps = [later - earlier for earlier, later in pairwise(known)]
    if 2 * len(known) <= len(names) or (steps and median(steps) < _SHORTEST_PERIOD):
        return [None] * len(names)
    return times


def without_time(name: str) -> str:
    return _DATE.sub(" ", _UNIX.sub(" ", name))


def numbers_in(name: str) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall("[0-9]{1,40}", stem(name)))
