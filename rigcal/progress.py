"""Progress of long loops and of stages. The library only counts and logs; whoever listens shows it."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from os import cpu_count
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# Called with the step's label, the items done, and their total where it is known.
Listener = Callable[[str, int, int | None], None]

_log = logging.getLogger("rigcal")
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def logged_stage(name: str) -> Iterator[None]:
    _log.info("%s: started", name)
    start = time.perf_counter()
    yield
    _log.info("%s: done in %.1f s", name, time.perf_counter() - start)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    listener = _listener.get()
    if total is None and isinstance(items, Sized):
        total = len(items)
    if listener is None or total == 0:
        yield from items
        return
    done = 0
    listener(label, done, total)
    for done, item in enumerate(items, 1):
        yield item
        listener(label, done, total)
    listener(label, done, done)


def map_on_all_cores(
    work: Callable[[Item], Result], items: Iterable[Item], label: str, total: int | None = None
) -> Iterator[Result]:
    """Yield ``work(item)`` in order. Threads suffice, as OpenCV and numpy release the interpreter's lock."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    return track(_bounded_map(work, items), label, total)


def _bounded_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    # Executor.map would pull a whole recording into memory at once.
    workers = cpu_count() or 1
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
