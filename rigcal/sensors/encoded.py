"""A live sensor whose samples are decoded only if somebody wants them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from threading import Event

from rigcal.errors import InputError, warn
from rigcal.sensors.source import Content, LiveSource, Sample


class EncodedSource(LiveSource[Content]):
    @abstractmethod
    def arrivals(self, stop: Event) -> Iterator[tuple[Sample, Callable[[], Content]]]:
        """Each sample, and a function that decodes it, which can be sent to another process."""

    def listen(self, stop: Event) -> Iterator[tuple[Sample, Content]]:
        for sample, decode in self.arrivals(stop):
            try:
                content = decode()
            except InputError as error:
                warn(f"{error} Skipped.")
                continue
            yield sample, content
