"""Recording a rig's live sensors."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from rigcal.config.rig import Rig, RigInput, read_rig
from rigcal.errors import InputError, warn
from rigcal.files.atomic import StrPath, write_text
from rigcal.files.yaml_files import dump_yaml
from rigcal.progress import track
from rigcal.sensors.bridge.topics import BridgeTopic, is_bridge
from rigcal.sensors.navigation.tables import FIX_TYPES, IMU_TYPES, POSE_TYPES
from rigcal.sensors.plugins import open_camera, open_lidar
from rigcal.sensors.source import LiveSource
from rigcal.workflows.recorders import Recorder, TopicRecorder, recorder_for
from rigcal.workflows.saved_rig import file_names, saved_rig

_MOTION_TYPES = {"navigation": (*POSE_TYPES, *FIX_TYPES), "imu": IMU_TYPES, "gnss": (*FIX_TYPES, *POSE_TYPES)}
_FILE_KEYS = ("data", "timestamps")


@dataclass(frozen=True)
class RecordResult:
    """``rig`` is the rig.yaml of the recording, and ``samples`` each sensor's count of scans, images or messages.

    ``lost`` is the share of each sensor's packets, frames or messages that did not reach the disk.
    """

    rig: Path
    samples: Mapping[str, int]
    lost: Mapping[str, float] = field(default_factory=dict)


def record(rig: RigInput, output: StrPath, *, seconds: float | None = None, stop: Event | None = None) -> RecordResult:
    """Record into a new or empty folder, until ``seconds`` have passed, ``stop`` is set, or Ctrl-C is pressed."""
    live, folder, stop = read_rig(rig), Path(output), stop or Event()
    if seconds is not None and not seconds > 0:
        raise InputError(f"Cannot record for {seconds} seconds. Give a positive number.")
    recorders = _recorders(live, folder)
    written = folder / "rig.yaml"
    files = [folder / one.keys[key] for one in recorders.values() for key in _FILE_KEYS if key in one.keys]
    for path in (written, *files):
        if path.exists():
            raise InputError(f"{path}: is already there, and a recording is never written over. Choose a new folder.")
    write_text(written, dump_yaml(saved_rig(live, {name: recorder.keys for name, recorder in recorders.items()})))
    try:
        _run(list(recorders.values()), seconds, stop)
    finally:
        if not any(recorder.samples for recorder in recorders.values()):
            _remove_empty(written, recorders)
    for name, recorder in recorders.items():
        if not recorder.samples:
            raise InputError(f"{live.path}: nothing arrived from '{name}'. Check its address, cable and firewall.")
    lost = {name: _share_lost(name, recorder) for name, recorder in recorders.items()}
    return RecordResult(written, {name: recorder.samples for name, recorder in recorders.items()}, lost)


def _share_lost(name: str, recorder: Recorder) -> float:
    link = recorder.link
    sent = (link.received or recorder.samples + recorder.unsaved) + link.lost
    if link.lost:
        warn(
            f"{name}: {link.lost} of {sent} {link.unit} ({link.lost / sent:.1%}) were lost on the way. "
            "Use a cable, and lower the network's load or raise the system's receive buffer."
        )
    if recorder.unsaved:
        warn(f"{name}: {recorder.unsaved} samples came faster than they could be saved. Lower the rate.")
    return (link.lost + recorder.unsaved) / sent


def _recorders(rig: Rig, folder: Path) -> dict[str, Recorder]:
    recorders: dict[str, Recorder] = {}
    names = file_names([*rig.lidars, *rig.cameras, *rig.motion_sensors])
    for name, spec in (rig.lidars | rig.cameras).items():
        source = open_lidar(spec) if name in rig.lidars else open_camera(spec)
        if not isinstance(source, LiveSource):
            raise InputError(
                f"{rig.path}: '{name}' is not live. Give it an address, such as udp://:2368 or camera://0."
            )
        recorders[name] = recorder_for(source, folder, names[name])
    for name, motion in rig.motion_sensors.items():
        if motion.sequence:
            raise InputError(f"{motion.data}: the recording's rig.yaml cannot hold a sequence. Leave this sensor out.")
        if is_bridge(motion):
            recorders[name] = TopicRecorder(BridgeTopic(motion, _MOTION_TYPES[motion.type]), folder, names[name])
        elif motion.url:
            raise InputError(f"{rig.path}: '{name}' can be recorded only from a ROS topic. Give it ws://HOST:PORT.")
        else:
            warn(f"'{name}' is not live, so it is not recorded. The new rig.yaml reads it from {motion.data}.")
    if not recorders:
        raise InputError(f"{rig.path}: no sensor is live. Give them addresses, such as ws://127.0.0.1:8765.")
    return recorders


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
