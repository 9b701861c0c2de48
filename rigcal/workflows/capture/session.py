"""The loop of a capture: it hands the latest samples to the watcher, and the views to the solve."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from threading import Event
from typing import Self

from rigcal.errors import InputError
from rigcal.sensors.source import CameraSource
from rigcal.workflows.capture import hints
from rigcal.workflows.capture.feeds import Feed, Frame
from rigcal.workflows.capture.guide import Guide, solve_guide
from rigcal.workflows.capture.hints import Hint
from rigcal.workflows.capture.itinerary import Itinerary
from rigcal.workflows.capture.view_folder import ViewFolder
from rigcal.workflows.capture.watcher import Sight, Watcher
from rigcal.workflows.capture.worker import Worker, WorkerError
from rigcal.workflows.detection.cameras import given_camera

COMMANDS = ("undo", "skip", "take", "finish")
# In seconds, from one look to the next.
_PERIOD = 0.125
_SOLVE_NICENESS = 10
_FIRST_SOLVE = 4


class Session:
    """``cameras`` are the sources that may know their own intrinsics. ``history`` has the sigmas by count of views."""

    def __init__(self, folder: ViewFolder, feeds: Mapping[str, Feed], cameras: Mapping[str, CameraSource]) -> None:
        self.rig, self.feeds, self.stop = folder.rig, feeds, Event()
        self.commands: SimpleQueue[str] = SimpleQueue()
        self.itinerary, self.guide = Itinerary(folder.rig, len(folder.views())), Guide()
        self.sight = Sight(hints.NO_CAMERA, {}, {}, {}, folder.views(), None)
        self.history: dict[int, Mapping[float, float]] = {}
        self._folder, self._cameras = folder, cameras
        self._sent: dict[str, float] = {}
        self._unread: dict[str, str] = {}
        self._solving: Future[Guide] | None = None
        self._solved: set[int] = set()
        self._closing = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as opening:
            self._solver_thread = opening.enter_context(ThreadPoolExecutor(1))
            self._watcher = opening.enter_context(closing(Worker(partial(Watcher, self._folder))))
            self._solver = Worker(partial(Path, self._folder.rig_path), _SOLVE_NICENESS)
            opening.callback(lambda: self._solver.close())
            self._watcher.call(Watcher.finish)
            self._closing = opening.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def run(self, show: Callable[[], None]) -> None:
        """Until ``stop``. ``show`` is called after each look."""
        while not self.stop.is_set():
            start = time.monotonic()
            self._obey()
            self._look()
            self._solve()
            self.itinerary.choose(list(self.sight.views.values()))
            show()
            self.stop.wait(max(start + _PERIOD - time.monotonic(), 0))
        self._obey()
        self._watcher.call(Watcher.finish)

    @property
    def is_solving(self) -> bool:
        return self._solving is not None

    @property
    def hint(self) -> Hint:
        """What is wrong comes first, then that it is enough, then the way to the outline."""
        hint = self.sight.hint
        if hint.tone == "wrong" or hint in (hints.HOLD, hints.UNDONE):
            return hint
        if self.guide.is_enough:
            return hints.ENOUGH if self.guide.meets_goal else hints.EXHAUSTED
        if self.itinerary.target is None and self.is_solving and hint in (hints.TAKEN, hints.NOT_NEW):
            return replace(hint, detail=hints.NO_OUTLINE_YET)
        outlines = {name: one.outline for name, one in self.sight.cameras.items() if one.outline is not None}
        return (self.itinerary.way_in(outlines) or hint) if hint in (hints.MOVING, hints.NOT_NEW) else hint

    def problem(self, sensor: str) -> str:
        return self.feeds[sensor].problem or self._unread.get(sensor) or self.sight.problems.get(sensor, "")

    def is_settled(self, since: float) -> bool:
        """Whether the images since then were looked at, and nothing more will come of them."""
        sight = self.sight
        return not sight.hint.is_pending and all(camera.time > since for camera in sight.cameras.values())

    def _obey(self) -> None:
        while not self.commands.empty():
            command = self.commands.get()
            if command == "undo":
                self._watcher.call(Watcher.undo)
            elif command == "take":
                self._watcher.call(Watcher.take_now)
            elif command == "skip":
                self.itinerary.skip()
            else:
                self.stop.set()

    def _look(self) -> None:
        frames: dict[str, Frame] = {}
        for name, feed in self.feeds.items():
            if (frame := feed.latest) and not feed.problem and frame.time != self._sent.get(name):
                self._sent[name] = frame.time
                try:
                    frames[name] = frame.to_send()
                    self._unread.pop(name, None)
                except InputError as error:
                    self._unread[name] = str(error)
        out = [
            name for name, feed in self.feeds.items() if name not in frames and (feed.problem or name in self._unread)
        ]
        self.sight = sight = self._watcher.call(Watcher.look, frames, out)
        if sight.taken or sight.cameras.keys() - self.itinerary.sizes.keys():
            self._ask_for_lenses()
        if sight.taken:
            self.itinerary.note_view(sight.taken)
            lenses = self.itinerary.lenses
            self._folder.write_rig({name: lenses[name] for name in lenses if not self.rig.cameras[name].intrinsics})

    def _ask_for_lenses(self) -> None:
        """Anew at each view, as a driver may send its CameraInfo later than its first image."""
        for name, camera in self.sight.cameras.items():
            self.itinerary.sizes[name] = camera.size
            if name not in self.itinerary.lenses and (
                lens := given_camera(self.rig, name, camera.size, self._cameras.get(name))
            ):
                self.itinerary.lenses[name] = lens
        self._follow(self.guide)

    def _follow(self, guide: Guide) -> None:
        self.guide, specs = guide, self.rig.cameras
        given = self.itinerary.lenses
        held = [name for name in given if not specs[name].refine_intrinsics and specs[name].model != "windshield"]
        self._watcher.call(Watcher.follow, guide, held)

    def _solve(self) -> None:
        views = self.sight.views
        if self._solving and self._solving.done():
            guide, self._solving = self._result_of(self._solving), None
            # A result that rests on a view which was undone meanwhile is dropped.
            if self._solved <= views.keys():
                self._adopt(guide, len(self._solved))
        if self._solving or self._solved == views.keys():
            return
        self._solved = set(views)
        if len(views) < _FIRST_SOLVE:
            self._adopt(Guide(), len(views))
            return
        sensors = {name for view in views.values() for name in view}
        target, skipped = self.itinerary.target, list(self.itinerary.skipped)
        self._solving = self._solver_thread.submit(self._solver.call, solve_guide, sensors, target, skipped)

    def _result_of(self, solving: Future[Guide]) -> Guide:
        """A solve that fails costs the advice, and not the views."""
        try:
            return solving.result()
        except WorkerError as error:
            logging.getLogger("rigcal").warning("%s", error)
            self._solver.close()
            self._solver = Worker(partial(Path, self._folder.rig_path), _SOLVE_NICENESS)
            return Guide(doubt="The solve failed on these views. It is tried again with the next.")

    def _adopt(self, guide: Guide, count: int) -> None:
        self._follow(guide)
        self.itinerary.follow(guide)
        self.history = {views: sigmas for views, sigmas in self.history.items() if views < count}
        if guide.sigmas and not self.itinerary.unplaced:
            self.history[count] = guide.sigmas
