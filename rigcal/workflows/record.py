"""Recording a rig's live sensors."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, warn
from rigcal.files.atomic import StrPath, write_text
from rigcal.files.in_memory import InMemory
from rigcal.files.yaml_files import dump_yaml
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.description import describe_camera
from rigcal.progress import track
from rigcal.sensors.plugins import open_camera, open_lidar
from rigcal.sensors.source import LiveSource
from rigcal.workflows.recorders import Recorder, recorder_for

_SOURCE_KEYS = ("data", "topic", "timestamps", "source", "options")


@dataclass(frozen=True)
class RecordResult:
    """``rig`` is the rig.yaml of the recording, and ``samples`` each sensor's count of scans or images."""

    rig: Path
    samples: Mapping[str, int]


def record(rig: RigInput, output: StrPath, *, seconds: float | None = None, stop: Event | None = None) -> RecordResult:
    """Record into a new or empty folder, until ``seconds`` have passed, ``stop`` is set, or Ctrl-C is pressed."""
    live, folder, stop = read_rig(rig), Path(output), stop or Event()
    if seconds is not None and not seconds > 0:
        raise InputError(f"Cannot record for {seconds} seconds. Give a positive number.")
    recorders = _recorders(live, folder)
    written = folder / "rig.yaml"
    for path in (
        written,
        *(folder / recorder.keys[key] for recorder in recorders.values() for key in recorder.keys if key != "options"),
    ):
        if path.exists():
            raise InputError(f"{path}: is already there, and a recording is never written over. Choose a new folder.")
    write_text(written, dump_yaml(_recorded_rig(live, recorders)))
    try:
        _run(list(recorders.values()), seconds, stop)
    finally:
        if not any(recorder.samples for recorder in recorders.values()):
            _remove_empty(written, recorders)
    for name, recorder in recorders.items():
        if not recorder.samples:
            raise InputError(f"{live.path}: nothing arrived from '{name}'. Check its address, cable and firewall.")
        if recorder.lost:
            warn(f"{name}: {recorder.lost} samples came faster than they could be saved. Lower the rate.")
    return RecordResult(written, {name: recorder.samples for name, recorder in recorders.items()})


def _recorders(rig: Rig, folder: Path) -> dict[str, Recorder]:
    recorders: dict[str, Recorder] = {}
    file_names: set[str] = set()
    for name, spec in (rig.lidars | rig.cameras).items():
        source = open_lidar(spec) if name in rig.lidars else open_camera(spec)
        if not isinstance(source, LiveSource):
            raise InputError(
                f"{rig.path}: '{name}' is not live. Give it an address, such as udp://:2368 or camera://0."
            )
        file_name = re.sub(r"[^\w-]", "_", name).lower()
        while file_name in file_names:
            file_name += "_"
        file_names.add(file_name)
        recorders[name] = recorder_for(source, folder, file_name)
    return recorders


def _recorded_rig(live: Rig, recorders: Mapping[str, Recorder]) -> Any:
    if held := [spec.data for spec in live.motion_sensors.values() if spec.sequence]:
        raise InputError(f"{held[0]}: the recording's rig.yaml cannot hold a sequence. Leave this sensor out.")
    document = live.model_dump(exclude_unset=True)
    for name, recorder in recorders.items():
        kept = {key: value for key, value in document["sensors"][name].items() if key not in _SOURCE_KEYS}
        document["sensors"][name] = kept | {key: value for key, value in recorder.keys.items() if value}
    return _as_written(document)


def _as_written(value: Any) -> Any:
    """As YAML can hold it, with paths that lead to the same files from the recording's folder."""
    if isinstance(value, dict):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_written(item) for item in value]
    if isinstance(value, InMemory):
        if isinstance(value.value, Camera) and value.value.model != "windshield":
            return describe_camera(value.value)
        raise InputError(f"{value}: the recording's rig.yaml cannot hold this. Save it to a file, and give the path.")
    return str(value.absolute()) if isinstance(value, Path) else value


def _run(recorders: Sequence[Recorder], seconds: float | None, stop: Event) -> None:
    """A sensor that fails stops them all: better to hear of it now than after the session."""
    with ThreadPoolExecutor(len(recorders)) as pool:
        running = [pool.submit(recorder.run, stop) for recorder in recorders]
        try:
            with suppress(KeyboardInterrupt):
                for _ in track(_ticks(running, seconds or float("inf")), "Seconds recorded"):
                    pass
        finally:
            stop.set()
    for future in running:
        future.result()


def _ticks(running: Sequence[Future[None]], seconds: float) -> Iterator[None]:
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        done, waiting = wait(running, min(left, 1), FIRST_EXCEPTION)
        if not waiting or any(future.exception() for future in done):
            return
        yield


def _remove_empty(rig: Path, recorders: Mapping[str, Recorder]) -> None:
    """So that the same command works once the cable is in."""
    rig.unlink()
    for recorder in recorders.values():
        (rig.parent / recorder.keys.get("timestamps", recorder.keys["data"])).unlink(missing_ok=True)
