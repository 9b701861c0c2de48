"""Spreading a drive over a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from rigcal.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Long enough that a worker reads a bag or a video in order, and short enough to share the work out evenly.
_LONGEST_STRETCH = 32
_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 60


def map_on_cluster(work: Callable[[Item], Result], items: Sequence[Item], address: str) -> Iterator[Result]:
    """Yield ``work(item)`` in order. Each worker takes stretches of items; those of one that dies go to the others."""
    client = _connect(address)
    from distributed import KilledWorker

    with client:
        _await_workers(client, address)
        length = max(1, min(_LONGEST_STRETCH, len(items) // (4 * sum(client.nthreads().values()))))
        # A task of its own, so that it travels once to each worker and, unlike scattered data, outlives any of them.
        shared = client.submit(partial(_itself, work), pure=False)
        stretches = [items[start : start + length] for start in range(0, len(items), length)]
        futures = [client.submit(partial(_each, stretch), shared, pure=False) for stretch in stretches]
        try:
            for future in futures:
                yield from _outcome(future, client, address)
        except KilledWorker:
            raise InputError(f"{address}: its workers keep dying. Give them more memory, and run again.") from None
        except ImportError as error:
            raise InputError(f"{address}: {error}. Install the same rigcal on the scheduler and workers.") from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install 'rigcal[cluster]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there ({error}). Give its address, such as tcp://host:8786."
        ) from None


def _await_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
    except TimeoutError:
        raise InputError(f"{address}: the cluster has no workers. Start some, and run again to resume.") from None


def _outcome(future: Any, client: Any, address: str) -> Any:
    from concurrent.futures import CancelledError

    while True:
        try:
            return future.result(timeout=_CONNECT_SECONDS)
        except TimeoutError:
            if future.done():
                return future.result()
            _await_workers(client, address)
        except CancelledError:
            raise InputError(f"{address}: the scheduler has gone. Start it, and run again to resume.") from None


def _itself(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    return work


def _each(items: Sequence[Item], work: Callable[[Item], Result]) -> list[Result]:
    return [work(item) for item in items]
