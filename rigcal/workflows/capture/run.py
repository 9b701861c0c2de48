"""A capture from its start to its calibration."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from rigcal.config.rig import BASE_LINK, FixedFrameSpec, Rig, RigInput, read_rig
from rigcal.errors import InputError, RigcalError, UntrustworthyError, warn
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration
from rigcal.recording.recording import open_recording
from rigcal.sensors.plugins import open_camera, open_lidar
from rigcal.sensors.source import LiveSource, Source
from rigcal.workflows.calibrate import calibrate
from rigcal.workflows.capture.feeds import Feed, hear
from rigcal.workflows.capture.page_state import closing_state, live_state
from rigcal.workflows.capture.replay import replay
from rigcal.workflows.capture.server import PageServer
from rigcal.workflows.capture.session import COMMANDS, Session
from rigcal.workflows.capture.view_folder import ViewFolder
from rigcal.workflows.detection.fits import check_models

_POLL = 0.1


@dataclass(frozen=True)
class Serving:
    """Where the page is served, who is told its address, and what ends the capture besides the page and Ctrl-C."""

    host: str = "127.0.0.1"
    port: int = 0
    on_page: Callable[[str], None] | None = None
    seconds: float | None = None
    stop: Event | None = None


def capture(
    rig: RigInput,
    output: StrPath,
    *,
    on_page: Callable[[str], None] | None = None,
    host: str = "127.0.0.1",
    port: int = 0,
    seconds: float | None = None,
    stop: Event | None = None,
) -> Calibration:
    """Take views of the board into ``output``, guided by a web page, and return what ``calibrate`` makes of them.

    ``on_page`` is given the page's address. Port 0 is any that is free. The capture ends on the page's button, Ctrl-C,
    ``stop``, after ``seconds``, or at the end of a replay, which is what a rig of files gets.
    """
    config = _cameras_and_lidars(read_rig(rig))
    cameras = {name: open_camera(spec) for name, spec in config.cameras.items()}
    sources: dict[str, Source[Any]] = {**cameras, **{name: open_lidar(spec) for name, spec in config.lidars.items()}}
    live = {name: source for name, source in sources.items() if isinstance(source, LiveSource)}
    if live and (recorded := sources.keys() - live.keys()):
        raise InputError(
            f"{config.path}: '{min(recorded)}' is a recording, and '{min(live)}' is live. Make them alike."
        )
    feeds = {name: Feed(live[name].link if live else None) for name in sources}
    folder = ViewFolder(config, Path(output))
    session = Session(folder, feeds, cameras)
    players: list[Callable[[], None]] = [partial(hear, live[name], feeds[name], session.stop) for name in live]
    if not live:
        players.append(partial(replay, open_recording(config), feeds, session.stop, session.is_settled))
    return run_capture(folder, session, players, Serving(host, port, on_page, seconds, stop))


def run_capture(
    folder: ViewFolder, session: Session, players: Sequence[Callable[[], None]], serving: Serving
) -> Calibration:
    """``players`` fill the session's feeds, each in a thread. The first to return ends the capture."""
    if serving.seconds is not None and not serving.seconds > 0:
        raise InputError(f"Cannot capture for {serving.seconds} seconds. Give a positive number.")
    with PageServer(serving.host, serving.port, COMMANDS, session.commands.put) as server:
        folder.claim()
        with _telling_failures(server, folder):
            with session:
                server.show(live_state(session))
                _run(
                    [partial(session.run, lambda: server.show(live_state(session))), *players], session, server, serving
                )
            if not folder.views():
                problems = "".join(f"\n  {name}: {text}" for name in session.feeds if (text := session.problem(name)))
                raise InputError(
                    f"{session.rig.path}: no view was taken. The page last said: {session.hint.headline}.{problems}"
                )
            server.show(closing_state("solving", "Calibrating", f"From {len(folder.views())} views.", "wait"))
            calibration = calibrate(folder.rig_path, folder.rig_path.parent)
        assert calibration.verdict is not None
        level, detail = calibration.verdict.level, f"It is in {folder.rig_path.with_name('calibration.yaml')}."
        state = closing_state("done", f"Calibrated: {level}", detail, "good" if level == "good" else "wait", True)
        server.conclude(state, _report(folder))
    return calibration


def _run(jobs: Sequence[Callable[[], None]], session: Session, server: PageServer, serving: Serving) -> None:
    """This thread only waits, so that Ctrl-C never lands in the middle of a view."""
    running: list[Future[None]] = []
    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            with suppress(KeyboardInterrupt):
                running += map(pool.submit, jobs)
                if serving.on_page:
                    serving.on_page(server.url)
                end = time.monotonic() + (serving.seconds or float("inf"))
                while time.monotonic() < end and not (serving.stop and serving.stop.is_set()):
                    if wait(running, _POLL, FIRST_COMPLETED).done:
                        break
        finally:
            session.stop.set()
    for job in running:
        job.result()


@contextmanager
def _telling_failures(server: PageServer, folder: ViewFolder) -> Iterator[None]:
    try:
        yield
    except RigcalError as error:
        report = _report(folder) if isinstance(error, UntrustworthyError) else None
        server.conclude(closing_state("done", "No calibration", str(error), "wrong", report is not None), report)
        raise


def _report(folder: ViewFolder) -> bytes:
    return folder.rig_path.with_name("report.html").read_bytes()


def _cameras_and_lidars(rig: Rig) -> Rig:
    if not rig.target or not rig.cameras:
        raise InputError(f"{rig.path}: a capture needs a camera and a `target`. Describe both there.")
    check_models(rig)
    if not rig.motion_sensors:
        return rig
    warn(f"A parked vehicle tells nothing of {', '.join(rig.motion_sensors)}. Use `rigcal record` on a drive for that.")
    sensors = {name: spec for name, spec in rig.sensors.items() if name not in rig.motion_sensors}
    # Frames that hang from a motion sensor go with it.
    known = {*sensors, *([BASE_LINK] if rig.base_link else [])}
    frames: dict[str, FixedFrameSpec] = {}
    while reached := {name: one for name, one in rig.frames.items() if name not in known and one.parent in known}:
        frames |= reached
        known |= reached.keys()
    return rig.model_copy(
        update={"sensors": sensors, "frames": frames, "root": rig.root if rig.root in known else None}
    )
